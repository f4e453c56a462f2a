"""The broker connection, the messages, and the setpoints' way to the gateways."""
