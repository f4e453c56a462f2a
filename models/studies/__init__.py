"""Studies of one grid, with results in engineering units."""
