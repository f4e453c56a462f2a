"""What people see and do: alarms, actions, metrics and the HTTP port."""
