import re

from tests.studies import results

PAGE = (results.DOCS / "results.md").read_text()


def parse_printed_couplings(page):
    rows = re.findall(r"^\| (\d+) \| (3\..*) \| (3\..*) \| (3\..*) \|$", page, re.MULTILINE)
    return {
        tau: {int(row[0]): row[column].split(" and ") for row in rows}
        for column, tau in enumerate(("i", "2i", "1/2+i"), 1)
    }


def test_coupling_fit_matches_printed_runs():
    couplings = parse_printed_couplings(PAGE)
    assert len(results.compute_inverse_couplings(couplings["1/2+i"])) == 8
    assert results.render_Q4_section(couplings) in PAGE


def test_thresholds_section_is_preserved():
    section = "<!-- thresholds: begin -->\n## Thresholds\n\n| a |\n<!-- thresholds: end -->"
    assert results.extract_section(f"# Results\n\n{section}\n\n## More") == section
