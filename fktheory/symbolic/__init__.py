"""The Coulomb-gas sums as sympy expressions.

The standard symbols are `Q`, the number of states; `tau`, the shape of the torus; `g`, the
coupling; and `e0`, the background charge. Importing this module wraps a few of sympy's entry
points, so that no digit of these expressions is lost to cancellation.

>>> from fktheory import symbolic
>>> expression = symbolic.probability("1,0", Q=2, tau=symbolic.tau)
>>> import sympy
>>> expression.subs(symbolic.tau, sympy.I).evalf(20)
0.14643692720459400716
"""

import lazy_loader

from . import coprime, sympy_patches  # noqa: F401 (they define ClassSum.Coprime, and patch sympy)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# `sympify(text, locals=vars(symbolic))` needs every name to be loaded.
globals().update({name: __getattr__(name) for name in __all__})
