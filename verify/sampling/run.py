"""The public result of sampling."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fktheory.errors import InputError
from fktheory.homology import ObservableLike, Observables
from fktheory.output.result import Result
from fktheory.output.table import Table
from fktheory.pickling import pickle_as

from ..array_types import Floats
from ..layouts.arrays import find_occupied_bonds
from ..models.lattice import Lattice
from .reporting import tabulate_runs
from .run_data import Estimate, RunData

if TYPE_CHECKING:
    import pandas as pd


@pickle_as("Run", "_data")
class Run(Result):
    """The independent Monte-Carlo chains of one model, from `sample`, `scan`, `load` or `merge`.

    Print it for a table, or use `estimate` for one observable and `to_frame` for all. Estimates
    are statistical, with one-σ errors that allow for autocorrelation.

    Examples
    --------
    >>> from fktheory.verify import sample
    >>> run = sample(Lattice(9, 8, boundary="open"), Q=1, sweeps=10_000, seed=1)
    >>> value, error, *_ = run.estimate("span_h")
    >>> abs(value - 0.5) < 4 * error
    True
    """

    def __init__(self, data: RunData) -> None:
        self._data = data

    @property
    def lattice(self) -> Lattice:
        """The lattice that was sampled."""
        return self._data.model.lattice

    @property
    def Q(self) -> str:
        """The number of states, as exact text."""
        return self._data.model.Q.text

    @property
    def p(self) -> str | None:
        """The probability of a bond or a site, or None for the loop model."""
        return self._data.model.p_text

    @property
    def sweeps(self) -> int:
        """Measured sweeps over all chains."""
        return self._data.sweeps

    @property
    def seeds(self) -> tuple[int, ...]:
        """The seed that reproduces this run, or several for a merged one."""
        return self._data.seeds

    @property
    def warnings(self) -> tuple[str, ...]:
        """Warnings that the errors may be unreliable. Empty for a run that is long enough."""
        return self._data.warnings

    def estimate(self, observable: ObservableLike) -> Estimate:
        """Estimate one observable.

        Parameters
        ----------
        observable : str or pair of int
            Any probability of the lattice's boundary, cluster counts included, or "energy". A run
            with `moments` also has the others, such as "binder" or "largest_cluster".

        Returns
        -------
        Estimate
        """
        return self._data.estimate(observable)

    def covariance(self, observables: Observables = None) -> "pd.DataFrame":
        """Estimate the covariance matrix of several probabilities, or of several other observables.

        Parameters
        ----------
        observables : list of str, optional
            By default the standard probabilities, and every observed class.

        Returns
        -------
        pandas.DataFrame
            It is labelled by observable, and its diagonal holds the squared errors.
        """
        import pandas as pd

        requested = self._data.resolve_observables(observables)
        if observables is None:
            requested = tuple(o for o in requested if o.is_probability) or requested
        names = [observable.name for observable in requested]
        return pd.DataFrame(self._data.estimate_covariance(requested), index=names, columns=names)

    @property
    def bin_size(self) -> int:
        """Sweeps in each entry of `series`."""
        return self._data.binned_series.bin_size

    def series(self, observable: ObservableLike) -> dict[str, Floats]:
        """Return the time series of one observable in each chain, as means over `bin_size` sweeps.

        Parameters
        ----------
        observable : str or pair of int
            As for `estimate`. A function of several means, such as "binder", is linearized.

        Returns
        -------
        dict of str to numpy.ndarray
            The keys are replica names, so `pyerrors.Obs(list(series.values()), list(series))`
            works. A chain's last bin is omitted unless it is full. A chain of 256 replicas gives
            the series of its 16 groups, one after another.
        """
        parts = dict[str, list[Floats]]()
        for group, means in zip(self._data.groups, self._data.get_series(observable), strict=True):
            name = f"run{self._data.model.fingerprint:016x}|r{group.seed}_{group.number}"
            parts.setdefault(name, []).append(means)
        # Apart, the groups would be too short for libraries that subtract each series' own mean.
        series = {name: np.concatenate(means) for name, means in parts.items()}
        return {name: means for name, means in series.items() if len(means)}

    def bonds(self) -> NDArray[np.bool_]:
        """Return each chain's last configuration, as an array that `classify` takes.

        In site percolation these are the bonds between occupied sites. Of a chain of many
        replicas, it is the first one's.
        """
        last = self._unpack_configurations()
        if self._data.model.name == "site" and len(last):
            return find_occupied_bonds(last, self.lattice)
        return last

    def sites(self) -> NDArray[np.bool_]:
        """Return each chain's last occupied sites in site percolation, as `classify` takes them."""
        if self._data.model.name != "site":
            cause = f"sites() needs model='site', got {self._data.model.name!r}: use bonds()"
            raise InputError(cause, code="unsupported")
        return self._unpack_configurations()

    def _unpack_configurations(self) -> NDArray[np.bool_]:
        from ..layouts.factory import get_layout
        from ..layouts.replicas import unpack_replica

        layout, name = get_layout(self.lattice), self._data.model.name
        return np.array(
            [
                layout.unpack(words, name) if chain.replicas == 1 else unpack_replica(layout, words)
                for chain in self._data.chains
                if (words := chain.configuration) is not None
            ]
        )

    def to_frame(self, observables: Observables = None) -> "pd.DataFrame":
        """Return a row per observable: by default the standard ones and all observed classes."""
        return tabulate_runs([self._data], observables).to_frame()

    def _build_table(self) -> Table:
        return tabulate_runs([self._data])


def get_run_data(run: Run) -> RunData:
    return run._data
