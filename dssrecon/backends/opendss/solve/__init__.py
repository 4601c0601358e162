"""Stage 2 on the user's own compiled model."""
