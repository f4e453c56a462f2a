"""Optimisation problems, each a short list of named constraints."""
