"""What lattices do, and how that compares with the continuum.

>>> from fktheory import verify
>>> run = verify.sample(verify.Lattice(4, 3, twist=1), Q=2, sweeps=100_000, rng=1)
>>> verify.validate(run).verdict
'consistent'
"""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "figures"]
