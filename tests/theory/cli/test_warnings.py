"""Each warning reaches the JSON key `warnings`, and with CSV standard error."""

from tests.reference_values import CASES


def test_issued_warning_reaches_json(cli, tmp_path):
    (path := tmp_path / "doubled.cell").write_text("0 0 1 0\n0 0 0 1\n0 0 1 0\n")
    result = cli("exact --Q 1 --size 2 --p 1/2 --format json --lattice", path)
    (warning,) = result.json["warnings"]
    assert result.err.count(warning) == 1


def test_listed_warning_reaches_standard_error_with_csv(cli, tmp_path):
    (path := tmp_path / "counts.csv").write_text((CASES / "counts.csv").read_text().rstrip("\n"))
    (warning,) = cli("read --format json", path).json["warnings"]
    result = cli("read --format csv", path)
    assert (result.err.count(warning), warning in result.out) == (1, False)
