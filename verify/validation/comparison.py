"""One dataset against its reference."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fktheory.output.table import Row

from ..array_types import Floats
from ..data.datasets import Data
from ..data.parameters import SimulationParameters
from ..data.sample_statistics import SampleStatistics
from ..references.prediction import Prediction
from .goodness_of_fit import BinomialErrors
from .residual_scans import ResidualScan, StudentErrors


@dataclass(frozen=True, eq=False)
class Comparison:
    """All probabilities of one dataset, or one of its other observables, with their prediction."""

    point: SimulationParameters
    data: Data
    stats: SampleStatistics
    prediction: Prediction
    # The errors that the report shows. Those of `stats` may be moderated or inflated.
    stated_errors: Floats
    # For a moment: the scan that determines its noise, and its row in that.
    scan: ResidualScan | None = None
    row: int = 0
    # Set if the data repeat themselves, or those of another file.
    repeat_warning: str | None = None
    # The variance factor of an autocorrelation that is allowed for, though the data show none.
    hidden_inflation: float = 1.0
    # The degrees of freedom that stated errors from an unknown number of bins may have.
    error_dof: float = np.inf

    def inflate_variance(self, factor: Floats | float) -> Comparison:
        return replace(self, stats=self.stats.inflate_variance(factor))

    @cached_property
    def errors(self) -> BinomialErrors | StudentErrors:
        if self.scan:
            return StudentErrors(self.scan, self.row)
        return BinomialErrors(self.stats, self.prediction)

    @cached_property
    def z_scores(self) -> Floats:
        """The deviation of each value from the reference, in σ."""
        return self.errors.compute_z_scores()

    @cached_property
    def excess_z_scores(self) -> Floats:
        """The part of `z_scores` that no allowance covers."""
        return self.errors.compute_z_scores(excess=True)

    def to_rows(self, detectable_biases: Floats) -> list[Row]:
        """Return one output row for each observable."""
        stats, point = self.stats, self.point.to_columns()
        columns = {
            "value": stats.values,
            "error": self.stated_errors,
            "expected": self.prediction.expected,
            "z": self.z_scores,
            "p_value": self.errors.p_values,
            "detectable": detectable_biases,
            "tau_int": np.nan * stats.values if stats.tau_int is None else stats.tau_int,
            "allowance": self.prediction.allowance,
            "z_beyond": self.excess_z_scores,
        }
        return [
            {**point, "observable": observable.name}
            | {key: float(x[n]) if np.isfinite(x[n]) else None for key, x in columns.items()}
            for n, observable in enumerate(stats.observables)
        ]
