"""Apart from the package, so that naming the version depends on nothing else."""

__version__ = "0.4.0"
