"""A calibration's page."""
