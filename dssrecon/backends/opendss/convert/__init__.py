"""OpenDSS circuits to and from a `Grid`."""
