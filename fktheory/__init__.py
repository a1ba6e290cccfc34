"""Wrapping probabilities of Fortuin-Kasteleyn clusters of the critical Potts model on a torus.

>>> import fktheory as fk
>>> print(fk.probability("R_h", Q=1, tau="i", digits=21))
0.521058289248821787848

The public names are those in `__all__`, here and in `fktheory.symbolic` and `fktheory.verify`.
"""

import lazy_loader

from .checkout import install_clone_finder
from .pickling import install_legacy_finder

install_clone_finder()
install_legacy_finder()
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("__version__", "symbolic", "verify")]
