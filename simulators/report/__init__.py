"""What a replay leaves behind: its comparisons, its page and its CSV."""
