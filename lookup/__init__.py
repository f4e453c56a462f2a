"""Build, store and select from dispatch tables."""
