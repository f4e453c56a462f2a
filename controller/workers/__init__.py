"""What runs beside the control loop: solves, table upkeep and the scan."""
