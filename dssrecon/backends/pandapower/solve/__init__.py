"""Stage 2 on pandapower."""
