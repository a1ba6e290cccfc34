"""Continuum values: reduce τ, sum, bound the tail, and give digits on demand."""
