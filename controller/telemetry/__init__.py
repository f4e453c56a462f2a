"""From the broker's messages to the snapshot that one decision uses."""
