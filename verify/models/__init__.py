"""Simulation parameters: the unit cell, the finite lattice, and the model on it."""
