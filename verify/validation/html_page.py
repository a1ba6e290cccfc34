"""A validation report as one self-contained HTML page with no script."""

import base64
import io
from collections.abc import Sequence
from datetime import date

from fktheory import __version__
from fktheory.output.escaping import escape_html
from fktheory.output.formats import render_html
from fktheory.output.table import Table

from ..figures.scans import draw_scan, draw_z_scores, find_scan_axis
from .reference_curves import compute_reference_curves

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; padding: .6rem 1rem; border-left: .5rem solid; background: #f3f3f3 }
.consistent { border-color: #0072b2 } .inconsistent { border-color: #d55e00 }
.inconclusive { border-color: #e69f00 }
section { border-top: 1px solid #ccc; margin-top: 1.5rem; overflow-x: auto }
section p { margin: .25rem 0 } section p:first-child { font-weight: 600; margin-top: 1rem }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .6rem; text-align: left; border-bottom: 1px solid #ddd;
         white-space: nowrap }
.origin { color: #555 } dt { font-weight: 600; margin-top: .4rem } dd { margin-left: 1rem }
img { max-width: 100% }
@media print { body { font-size: 10pt; margin: 0 } tr, img { break-inside: avoid } }
"""
_COLUMNS = {
    "value(error)": "What the data give, with one standard error in the last digits.",
    "expected": "What the reference gives.",
    "z": "Their difference, in standard errors.",
    "allowance": "The most that finite size may add, where the reference is the continuum.",
    "z beyond": "The part of z that the allowance does not cover.",
    "detectable": "A bias of this size in this value or scan would have shown nine times in ten.",
    "furthest off": "The largest z in a scan, and where it is.",
    "tau_int": "The integrated autocorrelation time, in sweeps.",
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render_html_report(verdict: str, table: Table, sources: Sequence[str]) -> str:
    image, rows = io.BytesIO(), table.rows
    is_scan = find_scan_axis(rows) is not None
    figure = draw_scan(rows, compute_reference_curves) if is_scan else draw_z_scores(rows)
    figure.savefig(image, format="png", dpi=150)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    origin = f"{', '.join(sources)}. Judged on {date.today()} by fktheory {__version__}."
    legend = "".join(f"<dt>{name}</dt><dd>{meaning}</dd>" for name, meaning in _COLUMNS.items())
    title, *summary = map(escape_html, table.heading)
    lines = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>fktheory: {verdict}</title>\n<style>{_STYLE}</style>",
        f'<h1 class="{verdict}">{title}</h1>',
        f'<p class="origin">{escape_html(origin)}</p>',
        *(f"<p>{line.removeprefix('- ')}</p>" for line in summary),
        f'<img src="{source}" alt="Each observable against its reference">',
        *(f"<section>{render_html(block)}</section>" for block in table.appendices),
        f"<section><p>What the columns mean:</p><dl>{legend}</dl></section>",
        "</html>\n",
    ]
    return "\n".join(lines)
