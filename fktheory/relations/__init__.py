"""Certified checks of modular invariance, the duality and the known closed forms."""
