"""Validate simulation output: select a reference, test, and diagnose."""
