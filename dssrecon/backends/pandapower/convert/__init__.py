"""pandapower networks to and from a `Grid`."""
