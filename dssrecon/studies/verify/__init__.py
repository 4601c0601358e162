"""Whether the solvers agree."""
