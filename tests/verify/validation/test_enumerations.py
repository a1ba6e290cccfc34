from pathlib import Path

import pandas as pd

from fktheory import verify

COUNTS = Path(__file__).parents[2] / "data" / "field" / "reading" / "exact_counts.csv"
OPTIONS = {"Q": 1, "lattice": "square", "model": "site", "size": 3}


def test_an_enumeration_must_be_right_in_every_count():
    table = pd.read_csv(COUNTS)
    assert verify.validate(COUNTS, **OPTIONS).verdict == "consistent"
    for row, column in (2, "R_h"), (4, "R_h"), (5, "R_e"), (5, "samples"), (9, "R_e"):
        changed = table.copy()
        changed.loc[row, column] += -1 if table.loc[row, column] else 1
        assert verify.validate(changed, **OPTIONS).verdict == "inconsistent", (row, column)
