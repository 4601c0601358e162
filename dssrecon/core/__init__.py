"""Plain data and pure functions, with no solver and no tables to read."""
