"""Planners that make the schedule around which the controller redispatches."""
