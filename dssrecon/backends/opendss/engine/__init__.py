"""Run commands in the OpenDSS engine, and read back its elements."""
