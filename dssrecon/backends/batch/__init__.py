"""Stage 2 for many snapshots at once, on one factorisation of the native engine's matrix."""
