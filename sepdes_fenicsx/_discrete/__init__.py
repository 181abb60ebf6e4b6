"""From the equation to the system that integrators advance."""

from . import variance
from .draw import draw
from .fingerprint import COMPUTED, Fingerprint, Values
from .forcing import Forcing
from .model import Model, discretize
from .observables import Observable, Observables, Observe
from .peclet import check_fluxes
from .probes import Probes, is_additive, is_linear, is_timed
from .released import released_stiffness
from .resolution import Resolution
from .stretch import Drawn, Joined, Stretch
from .system import BlockSystem, Present, Shared
from .unknowns import Fields, Unknowns, at_nodes
from .variance import MISSED, MOST, Lost, Method
