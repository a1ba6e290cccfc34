"""The public names. lazy-loader, editors and type checkers all read this list."""

from .arguments import Q as Q
from .arguments import e0 as e0
from .arguments import g as g
from .arguments import tau as tau
from .asymptotics import asymptotic_series as asymptotic_series
from .dedekind import abs_eta as abs_eta
from .dedekind import eta as eta
from .dedekind import log_abs_eta as log_abs_eta
from .jacobi import theta1 as theta1
from .jacobi import theta2 as theta2
from .jacobi import theta3 as theta3
from .jacobi import theta4 as theta4
from .modular import ModularIdentity as ModularIdentity
from .modular import modular_identity as modular_identity
from .planes import PlaneSum as PlaneSum
from .planes import Z_c as Z_c
from .q_series import series_in_Q as series_in_Q
from .sectors import Z_boson as Z_boson
from .sectors import Z_hat as Z_hat
from .sectors import probability as probability
from .sectors import weight as weight
from .series import leading_exponent as leading_exponent
from .series import q_expansion as q_expansion
from .series import spectrum as spectrum
from .sums import ClassSum as ClassSum
from .sums import CountSum as CountSum
