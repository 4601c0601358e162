"""A model's files as a flat list of safe commands, with no engine."""
