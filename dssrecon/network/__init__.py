"""Open a network model safely, and describe it without reference to a solver."""
