"""The critical p of any lattice, as the root of cross = Q·trivial."""
