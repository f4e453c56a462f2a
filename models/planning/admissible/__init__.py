"""The widest range of wind that a schedule admits within a budget, after Nikoobakht et al."""
