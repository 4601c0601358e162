"""All that knows a solver: opening a model, converting it, and solving Stage 2."""
