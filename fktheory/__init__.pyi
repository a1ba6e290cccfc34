"""The public names. lazy-loader, editors and type checkers all read this list."""

from . import symbolic as symbolic
from . import verify as verify  # type: ignore[attr-defined]  # A clone has it beside this package.
from .errors import InputError as InputError
from .errors import StatisticsWarning as StatisticsWarning
from .numeric.arrays import probability_array as probability_array
from .numeric.binder import binder_cumulant as binder_cumulant
from .numeric.derivatives import derivative as derivative
from .numeric.derivatives import excess_clusters as excess_clusters
from .numeric.most_probable import most_probable as most_probable
from .numeric.tables import table as table
from .numeric.values import enclosure as enclosure
from .numeric.values import probability as probability
from .output.certificate import Certificate as Certificate
from .relations.checking import check as check
from .version import __version__ as __version__
