"""The control core: no I/O and no clock. `cycle.Core` is the way in."""
