"""Errors of correlated series, as plain functions on arrays."""
