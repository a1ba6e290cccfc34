"""The variables of a configuration, from integers that it is reduced to.

For spins these counts are the bonds between equal spins, and Σ n² over the sites in each state;
at Q = 3 and 4 also max n, for the order parameter `majority` that many programs use instead.
For percolation they are the size of the largest cluster, Σ s² over the clusters, and their number.
"""

from typing import Any

import numpy as np

from ..array_types import Floats, Integers
from .model import Model


def get_count_width(model: Model) -> int:
    """Return the number of counts that a configuration of `model` is reduced to."""
    return 2 if model.Q.rational == 2 else 3


def _compute_mean_occupation(model: Model, as_ball: bool = False) -> Any:
    """Return the exact mean number of sites in clusters, or 1 if there are never any."""
    if model.name != "site":
        return model.lattice.sites
    return model.lattice.sites * (model.compute_p() if as_ball else model.float_p or 1)


def compute_variables(model: Model, counts: Integers) -> dict[str, Floats]:
    """Return the value of each variable of `model` for each row of `counts`, which may be balls."""
    sites, has_balls = model.lattice.sites, counts.dtype == object
    if model.has_independent_sweeps:
        return {
            "largest_cluster": counts[:, 0] / sites,
            "mean_cluster_size": counts[:, 1] / _compute_mean_occupation(model, has_balls),
            "cluster_density": counts[:, 2] / sites,
        }
    Q = round(model.float_Q)
    # The difference is exact in 64 unsigned bits, so a small m loses no digits.
    excess = Q * counts[:, 1].astype(object if has_balls else np.uint64) - sites**2
    variables = {
        "energy": model.compute_energy_per_site(counts[:, 0]),
        "magnetization": np.sqrt(excess / float((Q - 1) * sites**2)),
    }
    if counts.shape[1] > 2:
        variables["majority"] = (Q * counts[:, 2] - sites) / ((Q - 1) * sites)
    return variables


def estimate_excitation(model: Model, means: dict[str, float]) -> dict[str, float]:
    """Return by how much the most likely excitation of a frozen `model` changes each variable.

    That is a flipped spin, or a site that joins or leaves a cluster. `means` are by variable.
    """
    sites, Q = model.lattice.sites, model.float_Q
    if model.has_independent_sweeps:
        squares = 2 * sites * means["largest_cluster"] + 1
        sizes = {"mean_cluster_size": squares / _compute_mean_occupation(model)}
        return {"largest_cluster": 1 / sites, "cluster_density": -1 / sites} | sizes
    degree = 2 * model.lattice.bonds / sites
    energy = model.compute_energy_per_site(0) - model.compute_energy_per_site(degree)
    return {"energy": energy} | dict.fromkeys(("magnetization", "majority"), -Q / (Q - 1) / sites)
