"""Typed grid data, and the readers and writers of cases and sites."""
