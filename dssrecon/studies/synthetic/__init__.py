"""The paper's synthetic truth: a seeded week of demand, solved on the plain network."""
