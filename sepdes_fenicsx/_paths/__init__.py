"""Advances paths in time, on threads and ranks. It knows no files."""

from .culprits import culprits
from .ladder import Ladder
from .paths import Paths
from .scheme import Batch, Scheme
from .settings import COUNTER_LIMIT, Settings, check_counts, choose_seed
from .shifts import check_shifts
from .state import State, compact
from .team import Team, one_blas_thread
from .wave import Wave
