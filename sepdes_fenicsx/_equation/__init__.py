"""The equation and its data, in UFL."""

from . import absolute
from .boundary import Dirichlet, Neumann, Part, Robin
from .darcy import darcy
from .data import datum, expression
from .equations import Equation, Equations, Wiener, argument, derivative, gradients, is_random
from .gauges import Flux, Gauge, Maximum, Minimum, Probe
from .lookup import SEARCH, Lookup
from .numeric import Leaves, Numeric
from .patches import Rule, patches
from .problem import Problem
from .resolved import TOLERANCE, check_coefficient, gap, space_gap, warn_unresolved
from .rewriting import NUDGE, depends, just_after, switches
from .sampled import OnFacets, Sampled, StandIn
from .series import check_cover, check_reach, check_steps
from .sources import Source
from .species import Species
from .symbols import Data, Expr, Field, Function, Outcome, Time, Unknown
from .tables import table
