"""Published and independently computed figures. tests/data/README.md gives their origins."""

import json
from pathlib import Path

from fktheory.verify import Lattice

DATA = Path(__file__).parent / "data"
CASES, FIELD = DATA / "cases", DATA / "field"
CONTINUUM = json.loads((DATA / "continuum.json").read_text())
LATTICES = json.loads((DATA / "lattices.json").read_text())

# Mertens and Moore, arXiv:1209.4936, eq. (4): Q = 1, τ = i.
MERTENS_MOORE = {
    "R_h": "0.521058289248821787848",
    "R_e": "0.690473724570168677230",
    "R_b": "0.351642853927474898465",
    "R_1": "0.169415435321346889383",
}


def parse_lattice_key(key):
    kind, width, height, twist, Q = key.split()
    return Lattice(int(width), int(height), int(twist), kind=kind), Q


def get_lattice_values(key):
    return {name: float(value) for name, value in LATTICES[key].items()}
