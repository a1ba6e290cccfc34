"""Draw docs/clusters.png.

python -m tests.studies.pictures

The commands in the README and the tutorial draw scan.png, collapse.png and crossing.png.
docs/examples/metropolis.csv is from the tutorial's corrected program, with Cv multiplied by T.
"""

import numpy as np
from matplotlib.colors import ListedColormap

from fktheory.verify import figures
from fktheory.verify.figures.style import create_figure, save_figure
from tests.oracles.plain_sampler import sample_spins

from .results import DOCS

SIZE, P_C = 16, 2 - 2**0.5


def draw_clusters():
    # The least magnetised of a run, in which both colours show.
    spins = min(
        sample_spins(2, SIZE, 50), key=lambda configuration: abs(configuration.mean() - 0.5)
    )
    figure, colors = create_figure(13, 4.4), ListedColormap(["white", "#fbe3b0"])
    left, middle, right = figure.subplots(1, 3, width_ratios=(4, 4, 5))
    equal = np.array([spins == np.roll(spins, -1, axis) for axis in (1, 0)])
    fk_bonds = equal & (np.random.default_rng(1).random(equal.shape) < P_C)
    for ax, bonds, title in (
        (left, equal, "Clusters of equal spins"),
        (middle, fk_bonds, "FK clusters"),
    ):
        figures.configuration(bonds, ax=ax).set_title(title)
        ax.imshow(spins, colors, origin="lower", extent=[-0.1, SIZE - 0.1] * 2, zorder=0)
    figures.against_Q("i", ax=right)
    save_figure(figure, DOCS / "clusters.png")


if __name__ == "__main__":
    draw_clusters()
