"""The commands that need lattices. `fktheory.cli.main` loads them by import path."""
