"""Wind, and the power that a farm makes of it."""
