"""Checks the user's statement of an equation, and turns it into UFL. It assembles nothing."""

from .boundary_conditions import (
    BoundaryPart,
    Dirichlet,
    HeldRegion,
    Inflow,
    Neumann,
    Robin,
    TotalFlux,
)
from .checksums import checksums
from .darcy_velocity import DarcyVelocity, WaterBalance, source_density
from .data import user_functions
from .data.conversion import (
    boundary_coefficient,
    check_elliptic,
    check_positive,
    coefficient,
    datum,
    expression,
    finite_values,
    region_indicator,
)
from .data.field_tables import table
from .data.numpy_data import DataInterpolant, FacetData, NumpyData, as_expression
from .data.numpy_evaluation import NumpyEvaluator, TerminalValues, uniform_value
from .data.table_operator import TABLE_LOOKUP_C, TableLookup, TablePieces
from .data.tables import TableCall
from .equations import (
    Equation,
    Equations,
    argument_name,
    derivative,
    is_random,
)
from .expressions import nested_abs_fix, rewriting
from .expressions.dependence import (
    Dependence,
    FieldComputation,
    computation_of,
    compute,
    expressions_in,
    is_uniform,
    varies,
)
from .expressions.rewriting import (
    TIME_TOLERANCE,
    depends,
    gradients,
    just_after,
    nonlocal_values,
    switches,
    weighted,
)
from .expressions.symbols import (
    Data,
    Expr,
    FieldParameter,
    FrozenSpecies,
    Function,
    NonlocalValue,
    NumberParameter,
    ObservedField,
    OperationRecorder,
    ProcessValue,
    ResultFunction,
    Symbols,
    Time,
    Unknown,
    VaryingConstant,
)
from .expressions.vanishing_terms import check_derivatives
from .measurements import MeasuredValues, Measurements, locate_measurements
from .noise_terms import NoiseSymbols, NoiseTerm
from .nonlocal_terms import convolve, integral, probe_pairs
from .observables import (
    BuiltinObservable,
    Event,
    FirstPassage,
    Flux,
    Maximum,
    Minimum,
    Probe,
    Running,
)
from .parameters import Parameter, quantiles
from .point_sources import PointSource
from .problem import Problem
from .processes import OrnsteinUhlenbeck, rates_by_profile
from .species import Species
from .species_keywords import DIFFUSIVITY_REMEDY
