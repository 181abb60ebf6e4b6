"""Advances blocks of paths in time, on threads and ranks. It knows no files."""

from .active_paths import ActivePaths
from .block_group import BlockGroup, PluginWarnings
from .block_stepper import BlockStepper, Scheme
from .coupled_steppers import CoupledSteppers
from .path_state import PathState
from .plugin_requirements import check_needs
from .separate_paths import PathStepper, make_stepper, separate_width
from .step_replay import ReplayCache
from .time_grid import Steps, TimeGrid, frame_steps, rounded_time
from .worker_pool import WorkerPool, block_width, one_blas_thread
