"""Conversion between OpenDSS and pandapower: two readers and two writers around one description."""
