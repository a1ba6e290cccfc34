"""numba kernels: arrays in, arrays out. docs/architecture.md explains the design."""
