"""The conic model, one file per device, and the sequential solver."""
