"""The public names. lazy-loader, editors and type checkers all read this list."""

from .configurations import configuration as configuration
from .continuum import against_aspect_ratio as against_aspect_ratio
from .continuum import against_Q as against_Q
from .continuum import half_plane as half_plane
from .crossing_and_collapse import collapse as collapse
from .crossing_and_collapse import crossing as crossing
from .deviations import deviation as deviation
