"""Contracts and sensors, matched to the network."""
