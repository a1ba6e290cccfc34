"""The simulations of the reproduction: quick ones, or those of the paper."""

from collections.abc import Callable
from itertools import islice, product
from typing import Any, NamedTuple

from ..models.lattice import Lattice
from ..models.model import parse_model
from ..sampling.api import execute_points
from ..sampling.job import SamplingConfig
from ..sampling.run import Run

TORI: dict[str, Callable[[int], Lattice]] = {
    "i": lambda width: Lattice(width, width),
    "2i": lambda width: Lattice(width, 2 * width),
    "1/2+i": lambda width: Lattice(width, width, twist=width // 2),
}

# {Q: (widths, sweeps)}. The paper took 2·10⁷ samples, five Swendsen-Wang sweeps apart.
_QUICK_SCHEDULE = {
    1: ((16, 32, 64), 250_000),
    2: ((16, 32, 64), 250_000),
    3: ((6, 8, 12, 16, 24, 32, 48), 400_000),
    4: ((8, 16, 32), 300_000),
}
_FULL_SCHEDULE = {
    1: ((256,), 20_000_000),
    2: ((256,), 100_000_000),
    3: ((16, 32, 64, 128, 256), 100_000_000),
    4: ((32, 64, 128, 256, 512), 100_000_000),
}
_LOOP_WIDTHS, _LOOP_SWEEPS = (8, 16), 400_000


class PaperSimulations(NamedTuple):
    """`square[Q, τ]` and `loop` list runs by increasing size."""

    square: dict[tuple[int, str], list[Run]]
    loop: list[Run]
    full: bool

    def get_square_runs(self, Q: int) -> list[Run]:
        """Return the square-lattice runs of every shape at `Q`."""
        return [run for tau in TORI for run in self.square[Q, tau]]


def run_simulations(full: bool, sweeps: int | None, seed: int, **options: Any) -> PaperSimulations:
    """Return the runs, at the paper's sizes if `full`. `sweeps` overrides each run's length."""
    schedule, points = _FULL_SCHEDULE if full else _QUICK_SCHEDULE, []
    for (Q, (widths, default_sweeps)), tau in product(schedule.items(), TORI):
        config = SamplingConfig(sweeps or default_sweeps, seed=seed)
        # The paper's size is the longer side.
        tori = (TORI[tau](width // 2 if full and tau == "2i" else width) for width in widths)
        points += [(parse_model(torus, Q), config) for torus in tori]
    config = SamplingConfig(sweeps or _LOOP_SWEEPS * (150 if full else 1), seed=seed)
    for width in _LOOP_WIDTHS:
        points.append((parse_model(Lattice(width, kind="triangular"), 4, name="loop"), config))
    runs = iter(execute_points(points, progress=True, **options))
    run_counts = {Q: len(widths) for Q, (widths, _) in schedule.items()}
    square = {(Q, tau): list(islice(runs, run_counts[Q])) for Q, tau in product(schedule, TORI)}
    return PaperSimulations(square, list(runs), full)
