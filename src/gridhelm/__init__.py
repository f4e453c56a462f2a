"""Verified, stability-constrained setpoints for AC grids with multi-terminal HVDC."""
