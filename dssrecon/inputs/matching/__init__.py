"""Contracts and meters, put in their places in the network."""
