"""Error estimates and warnings about accuracy. Removing them would change no result."""

from .cell_sampling import SamplingRule
from .data_resolution import ResolutionCheck
from .error_check import CheckedCall, Findings, percent
from .extreme_parameters import check_extremes, unstable_extreme
from .form_quadrature import check_observable_tables, check_observables
from .integral_comparison import check_coefficient, warn_unresolved, worst_error_in_space
from .mesh_check import check_mesh
from .model_checks import check_model
from .noise_periodicity import check_noise_periodicity
from .paired_differences import MEAN, SPREAD
from .peclet import check_fluxes
from .pilot_paths import Window
from .pilot_plan import PilotPlan, plan_pilots
from .process_steps import longest_step
from .refinement_comparison import (
    TIGHT_TOL,
    Comparison,
    claimed_order,
    compare,
    refined,
    spurious_spreads,
    with_tight_backend,
)
from .stale_data import StaleDataCheck
from .step_check import check_step
from .table_range import check_table_covers_mesh
from .varying_flows import VaryingFlowCheck
