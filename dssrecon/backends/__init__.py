"""Solvers for Stage 2."""
