"""Which of several instances is in control."""
