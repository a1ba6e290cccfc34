"""Finite-size scaling: limits, critical points, and the running coupling at Q = 4."""
