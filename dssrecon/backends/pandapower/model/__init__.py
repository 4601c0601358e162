"""Read a pandapower network, and describe it."""
