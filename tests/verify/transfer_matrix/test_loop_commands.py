"""The exact loop model, through `exact`."""

import pytest

from fktheory import verify

LOOP = "exact --model loop --lattice triangular"


def test_exact_loop_rows_match_reference(cli):
    rows = cli(f"{LOOP} --Q 2 --branch tricritical --size 4 --format json").rows
    values = {row["observable"]: row["value"] for row in rows}
    assert (values["trivial+cross"], values["R_1"]) == ("0.9566137609133", "0.0144619124464")
    assert (rows[0]["model"], rows[0]["branch"]) == ("loop", "tricritical")
    torus = verify.Lattice(4, kind="triangular")
    actual = verify.exact(torus, 2, model="loop", branch="tricritical", digits=5)
    assert str(actual.probability("1,0")) == "0.014462"


@pytest.mark.parametrize(
    ("line", "attributes"),
    [
        (f"{LOOP} --Q 4 --size 12", {"code": "limit-exceeded"}),
        (f"{LOOP} --Q 4 --size 11 --observable R_h", {"code": "unsupported", "value": "R_h"}),
        (f"{LOOP} --Q 4 --size 11 --observable energy", {"code": "unsupported", "value": "energy"}),
        (f"{LOOP} --Q 4 --size 11 --digits 20", {"parameter": "digits"}),
        (f"{LOOP} --size 3 --polynomials", {"code": "unsupported", "value": "loop"}),
        ("exact --Q 2 --size 3 --branch tricritical", {"parameter": "branch"}),
    ],
)
def test_invalid_arguments_are_rejected(cli, line, attributes):
    cli(line).assert_refused(**attributes)
