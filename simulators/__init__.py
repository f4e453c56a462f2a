"""The simulated plant, recordings, replay and the embedded broker."""
