"""The paper's evaluation, and what it left out, on a synthetic week."""
