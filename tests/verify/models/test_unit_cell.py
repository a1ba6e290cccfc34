import pickle
from itertools import compress, cycle

import numpy as np
import pytest

from fktheory import verify
from fktheory.verify import Lattice, UnitCell, figures
from fktheory.verify.figures.configurations import sample_configuration
from fktheory.verify.layouts.tracing import trace_clusters
from fktheory.verify.models.catalog import CATALOG, lookup_cell
from fktheory.verify.models.lattice import list_uncut_bonds
from tests.conftest import raises_input_error
from tests.oracles.plain_lattice import list_edges

BONDS = ((0, 1, 0, 0), (1, 0, 1, 0), (1, 0, -1, 1))


@pytest.mark.parametrize(
    "text",
    [
        "0 1 0 0\n1 0 1 0\n1 0 -1 1",
        "# i j dx dy\nA B 0 0  # inside\n\nB\tA\t+1\t0\r\nB A −1 1\r\n",
        'My lattice\n"from";"to";"dx";"dy"\nsite 2;site 10;0;0\nsite 10;site 2;1,0;0\n'
        "site 10;site 2;-1;1\n;;;",
        "dy,dx,j,i\n0,0,2,1\n0,1,1,2\n1,-1,1,2",
        "[(0, 1, (0, 0)), (1, 0, (1, 0)), (1, 0, (-1, 1))]",
        "[['a', 'b', 0, 0],\n ['b', 'a', 1, 0], ['b', 'a', -1, 1]]",
        "0.0e+00 1.0e+00 0.0e+00 -0.0e+00\n1.0 0 1.0 0\n01 0 -1.000e+00 1",
        "# Systre\nkey 2 1 2 0 0 2 1 1 0 2 1 -1 1",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_cell_file_layouts_parse_to_same_bonds(tmp_path, text, encoding):
    path = tmp_path / "my.cell"
    path.write_bytes(text.encode(encoding))
    assert UnitCell.read(path).bonds == Lattice(2, kind=str(path)).cell.bonds == BONDS


@pytest.mark.parametrize(
    ("text", "code", "detail"),
    [
        ("", "insufficient-data", ""),
        ("0 0 1 0", "disconnected-cell", "strips"),
        ("0 1 0 0", "disconnected-cell", "finite"),
        ("0 0 1 1\n0 0 1 -1", "disconnected-cell", "(0, 2)"),
        ("a a 1 0\na a 0 1\nb b 1 0\nb b 0 1", "disconnected-cell", "'b'"),
        ("0 0 1 0 0\n0 0 0 1 0\n0 0 0 0 1", "invalid-bond", "'0 0 1 0 0'"),
        ("3 1 1 -1 0 0 1 1 0 -1 0 1 1 0 0 -1", "unsupported", "dimension 3"),
        ("2 1 1 1 0 1 1 0", "corrupt-file", "line 1"),
        ("2 1 1 1 0 1 1 0 1\n0 0 1 1", "corrupt-file", "line 2"),
        ("0 0 1 0\n0 0 0.5 1", "invalid-value", "line 2: dx"),
        ("0 0 O 1\n0 0 1 0\n0 0 1 1", "invalid-value", "line 1"),
        ("0 0 1 0\n0 0 1", "invalid-bond", "line 2"),
        ("a,a,#REF!,1\na,a,1,0\na,a,0,1", "invalid-bond", "line 1"),
        ("0,0,1,0\n0,0,(1),1", "ambiguous-input", "(1)"),
        ("0 0 1 0\n0 0 0 1\n0 0 -1 0\n0 0 0 -1", "ambiguous-input", ""),
        ("0 0 1 0\n0 0 5000 1", "invalid-value", "1,000"),
        pytest.param(
            "".join(f"0 {n} 0 0\n" for n in range(3000)), "limit-exceeded", "2,048", id="large"
        ),
        ("\x93NUMPY\x01\x00", "unsupported", ""),
    ],
)
def test_invalid_cell_file_is_rejected(cli, tmp_path, text, code, detail):
    (path := tmp_path / "bad").write_text(text)
    result = cli("sample --Q 1 --p 0.5 --size 2 --sweeps 9 --lattice", path)
    result.assert_refused(detail, code=code)


@pytest.mark.parametrize("line", ["0 1 -1 0", "1 1 0 0"])
def test_duplicate_bond_or_self_loop_warns(tmp_path, line):
    (tmp_path / "odd").write_text(f"0 1 0 0\n1 0 1 0\n1 0 -1 1\n{line}")
    with pytest.warns(UserWarning, match="bond 4"):
        assert len(UnitCell.read(tmp_path / "odd").bonds) == 4


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_non_ascii_labels_stay_distinct(tmp_path, encoding):
    (path := tmp_path / "cell").write_bytes("é ü 0 0\nü é 1 0\nü é 0 1\n".encode(encoding))
    assert UnitCell.read(path) == UnitCell("a b 0 0\nb a 1 0\nb a 0 1")


def test_cell_round_trips_through_key_pickle_and_repr():
    cell = UnitCell(np.array(BONDS))
    lattice = Lattice(3, 2, 1, kind=cell)
    assert {cell, pickle.loads(pickle.dumps(cell)), lookup_cell(lattice.kind)} == {cell}
    assert eval(repr(lattice)) == lattice
    assert Lattice(2, kind=UnitCell([("a", "a", 1, 0), ("a", "a", 0, 1)])) == Lattice(2)
    with raises_input_error(parameter="bonds", value=3):
        UnitCell(3)


def test_large_supercell_classifies_like_its_torus():
    rows = [(str(i), str(j), u, v) for i, j, u, v in list_edges("honeycomb", 40, 25, 3)]
    large, reference = Lattice(1, kind=UnitCell(rows)), Lattice(40, 25, 3, kind="honeycomb")
    assert large.tau == reference.tau
    bonds = np.random.default_rng(1).random((30, 3, 25, 40)) < 0.65
    actual = verify.classify(bonds.reshape(30, -1, 1, 1), kind=large.cell)
    assert actual == verify.classify(bonds, 3, kind="honeycomb")


@pytest.mark.parametrize(("kind", "model"), list(zip(CATALOG, cycle(["fk", "site"]))))
def test_cross_is_drawn_with_two_independent_loops(kind, model):
    from matplotlib.figure import Figure

    lattice = Lattice(3, 2, 1, kind=kind)
    configuration = sample_configuration(lattice, 1, "cross", model=model, rng=1)
    ax = figures.configuration(configuration, lattice, ax=Figure().add_subplot(), model=model)
    assert ax.get_title() == "cross"
    assert "second loop" in [text.get_text() for text in ax.get_legend().get_texts()]
    if model == "fk":
        opened = list(compress(list_uncut_bonds(lattice), configuration.ravel()))
        first, second = trace_clusters(opened).loops
        assert [len(trace_clusters(bonds).loops) for bonds in (first, second, first + second)] == [
            1,
            1,
            2,
        ]


def test_traced_loop_has_configuration_class():
    lattice = Lattice(8, 6, 2)
    configuration = sample_configuration(lattice, 1, "0,1", rng=1).ravel()
    all_bonds = list_uncut_bonds(lattice)
    (loop,) = trace_clusters(list(compress(all_bonds, configuration))).loops
    drawn = [bond in loop or bond.reverse in loop for bond in all_bonds]
    assert verify.classify(np.reshape(drawn, (2, 6, 8)), 2) == "0,1"
    assert (drawn <= configuration).all()


def test_output_does_not_overwrite_cell_file(cli, tmp_path):
    (path := tmp_path / "my.csv").write_text("0,0,1,0\n0,0,0,1")
    cli("lattices --lattice", path, "--output", path).assert_refused(code="output-collision")
    assert path.read_text() == "0,0,1,0\n0,0,0,1"
