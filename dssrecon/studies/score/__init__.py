"""A run against measured voltages."""
