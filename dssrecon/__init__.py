"""Reconstruct every voltage and flow in a low-voltage feeder from its head meter."""
