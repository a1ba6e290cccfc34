import pytest

from fktheory.verify.models.catalog import resolve_cell
from fktheory.verify.thresholds import extrapolation
from tests.studies import thresholds
from tests.studies.threshold_cases import CALIBRATION, DIAGONAL, STRIPED
from tests.studies.threshold_errors import compute_pulls, extrapolate_widths, select_reference
from tests.studies.threshold_store import StudyStore, ThresholdCase
from tests.verify.transfer_matrix.cells import SQUARE_WITH_DIAGONALS

STATES = 2e5


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return StudyStore(tmp_path_factory.mktemp("thresholds"))


@pytest.mark.parametrize(
    "case",
    [
        *CALIBRATION,
        ThresholdCase("square", "site", basis=DIAGONAL),
        ThresholdCase("4.8.8", basis=DIAGONAL),
    ],
    ids=str,
)
def test_reference_is_within_two_errors_at_every_width(case, store):
    store.widen(case, STATES)
    actual = compute_pulls(extrapolate_widths(store, case, 1), select_reference(store, case))
    assert actual
    assert max(map(abs, actual.values())) < 2


@pytest.mark.parametrize("case", STRIPED[1::8], ids=str)
def test_striped_cells_agree_with_their_sampled_thresholds(case, store):
    store.widen(case, STATES)
    actual, _ = thresholds.extrapolate_case(store, case)
    assert abs(thresholds.compute_pull(actual, *store.sample(case))) < 3


def test_narrow_priors_underestimate_error(store, monkeypatch):
    for name, value in (
        ("_EXPONENTIAL_WEIGHTS", [1e-9]),
        ("_UNEXPECTED_WEIGHTS", [1e-9]),
        ("_RADII", [0.25]),
    ):
        monkeypatch.setattr(extrapolation, name, value)
    monkeypatch.setattr(extrapolation, "_extrapolate_conservatively", extrapolation._average_fits)
    store.widen(case := ThresholdCase("3.3.3.4.4"), STATES)
    assert (
        max(
            map(
                abs,
                compute_pulls(
                    extrapolate_widths(store, case, 1), select_reference(store, case)
                ).values(),
            )
        )
        > 2
    )


@pytest.mark.parametrize(
    ("kind", "Q", "first"),
    [
        ("4.8.8", 1, [4, 6, 7]),
        ("kagome", 1, [6, 7, 8]),
        ("kagome", 3, [5.2, 6, 6.8]),
        (SQUARE_WITH_DIAGONALS, 1, [3, 4, 5]),
    ],
)
def test_leading_correction_exponents(kind, Q, first):
    assert list(
        extrapolation.list_correction_exponents(resolve_cell(kind), Q)[:3]
    ) == pytest.approx(first)


def test_study_resumes_and_rewrites_only_its_section(tmp_path):
    page, store, case = tmp_path / "results.md", StudyStore(tmp_path), ThresholdCase("kagome")
    page.write_text(f"before\n{thresholds.BEGIN}\nold\n{thresholds.END}\nafter\n")
    narrow = store.widen(case, 1e3).widths
    assert store.widen(case, 1e4).widths[: len(narrow)] == narrow
    thresholds.rewrite_page(store, page)
    text = page.read_text()
    assert (text[:6], text[-6:], "\nold" in text) == ("before", "after\n", False)
    assert "| kagome | bond | 4 | 0.524405" in text
    assert text.count("| not computed |") == len(thresholds.CASES) - 1
