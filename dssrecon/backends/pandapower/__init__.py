"""All that knows pandapower."""
