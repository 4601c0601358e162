"""Describe an open circuit as a `Feeder`."""
