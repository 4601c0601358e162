"""Readings that are wrong on their face: units, signs, clocks and stuck meters."""
