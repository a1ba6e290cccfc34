"""Expected values of observables: from the continuum, exact enumeration or simulation."""
