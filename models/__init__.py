"""Mathematics of AC/DC grids. Nothing here uses a network or a clock."""
