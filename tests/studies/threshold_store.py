"""What the studies of thresholds have computed, so that nothing is computed twice."""

import argparse
import json
import math
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fktheory.output.files import write_atomically
from fktheory.parameters import parse_Q
from fktheory.verify.models import critical
from fktheory.verify.models.catalog import format_cell_title, resolve_cell
from fktheory.verify.thresholds.extrapolation import ThresholdLimit
from fktheory.verify.thresholds.strips import CylinderSeries, ResourceLimits
from fktheory.verify.thresholds.tasks import run_tasks
from fktheory.verify.thresholds.tori import TorusSamplingConfig, TorusSeries
from fktheory.verify.thresholds.widths import CylinderRoot
from fktheory.verify.transfer_matrix.rows import choose_row_layout

# For each case, [value, statistical error, finite-size error] of each piece of sampling.
SAMPLED = Path(__file__).parents[1] / "data" / "sampled_thresholds.json"


class ThresholdCase(NamedTuple):
    """A `basis` forces the direction around the cylinder."""

    kind: object
    model: str = "fk"
    Q: str = "1"
    basis: tuple | None = None

    def __str__(self):
        around = " around {},{}".format(*self.basis[0]) if self.basis else ""
        return f"{format_cell_title(resolve_cell(self.kind))} {self.model} Q={self.Q}{around}"

    @property
    def published(self):
        where = resolve_cell(self.kind), self.model, parse_Q(self.Q)
        if text := critical.format_critical_p(*where):
            return critical.get_published_threshold(*where) or critical.PublishedThreshold(
                text, 0, "closed form"
            )
        return None


def build_parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--store", type=Path, default=Path("runs/thresholds"))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory", type=float, default=14, help="in GB")
    return parser


class StudyStore(NamedTuple):
    directory: Path
    workers: int = 1
    memory: float = 4e9

    def load_cylinders(self, case):
        rows = choose_row_layout(resolve_cell(case.kind), case.model == "site", case.basis)
        known = self.read(f"{case} widths") or []
        return CylinderSeries(rows, float(Fraction(case.Q)), list(map(CylinderRoot._make, known)))

    def widen(self, case, states):
        """With every width of up to so many states in a sector, as far as the memory allows."""

        def save(strips):
            self.write(f"{case} widths", strips.widths)
            last = strips.widths[-1]
            if last.seconds > 1:
                print(f"{case}: width {last.width} in {last.seconds:.0f} s", flush=True)
            return "equal widths" if strips.is_solved else None

        strips = self.load_cylinders(case)
        if not strips.is_solved:
            work = strips.widen(ResourceLimits(states=states, bytes=self.memory), save)
            run_tasks([work], self.workers, lambda: self.memory)
        return strips

    def sample(self, case, work=0, pieces=0):
        """From all stored pieces, which are at least so many. Each is a whole search."""
        searches = self.read(f"{case} samples") or json.loads(SAMPLED.read_text()).get(
            str(case), []
        )
        while len(searches) < pieces:
            tori = TorusSeries(resolve_cell(case.kind), case.model, parse_Q(case.Q), 1.0)
            tori.sample(
                TorusSamplingConfig(work, math.inf, 0, len(searches) + 1, self.workers, None),
                lambda _: None,
            )
            searches.append([tori.value, *tori.errors])
            self.write(f"{case} samples", searches)
            print(f"{case}: sampled piece {len(searches)}", flush=True)
        if not searches:
            return None
        values, errors, shifts = np.transpose(searches)
        # The shift is common to all pieces, so it does not average away.
        value, shift = (np.average(column, weights=errors**-2) for column in (values, shifts))
        return ThresholdLimit(value, math.hypot((errors**-2).sum() ** -0.5, shift))

    def _get_path(self, name):
        return self.directory / f"{name.replace('/', ' over ').replace(' ', '_')}.json"

    def read(self, name):
        return (
            json.loads(self._get_path(name).read_text()) if self._get_path(name).exists() else None
        )

    def write(self, name, value):
        self.directory.mkdir(parents=True, exist_ok=True)
        write_atomically(self._get_path(name), json.dumps(value).encode())
