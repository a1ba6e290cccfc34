"""Exact sums over all configurations of small lattices and narrow cylinders."""
