"""Check the solvers against each other, and the methods against a truth."""
