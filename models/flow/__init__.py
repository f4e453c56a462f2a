"""The exact AC/DC power flow, its limits and continuation."""
