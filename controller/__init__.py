"""The control core, and the service around it."""
