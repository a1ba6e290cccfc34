"""Bit layouts of lattices for the kernels, and the homology of configurations."""
