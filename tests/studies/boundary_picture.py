"""Draw docs/boundaries.png.

python -m tests.studies.boundary_picture
"""

from fktheory.verify import Lattice, figures
from fktheory.verify.figures.configurations import sample_configuration
from fktheory.verify.figures.style import create_figure, save_figure

from .results import DOCS

if __name__ == "__main__":
    figure = create_figure(10, 7.6)
    columns = figure.subplots(2, 2, height_ratios=(3, 2)).T
    cases = ("open", 1, "span_b"), ("cylinder", 2, "R_h")
    for (above, below), (boundary, Q, event) in zip(columns, cases, strict=True):
        lattice = Lattice(20, boundary=boundary)
        figures.configuration(sample_configuration(lattice, Q, event, rng=1), lattice, ax=above)
        figures.against_aspect_ratio(Q, boundary=boundary, ax=below)
    save_figure(figure, DOCS / "boundaries.png")
