"""Discretizes a problem in space, into the system that integrators advance."""

from .model import DiscreteModel, discretize
from .model_variants import ModelVariants
from .noise.brownian_segment import BrownianSegment, DrawnSegment, JoinedSegments
from .noise.increments import WienerIncrements, noise_space
from .noise.processes import ProcessStep, StepDraws
from .noise.random_fields import FieldSampler
from .noise_moments import moment_choice
from .noise_moments.moment_choice import MAX_MOMENTS, MISSED_SHARE, choose_moments
from .noise_moments.trial_increments import TrialIncrements, is_additive, is_linear, is_timed
from .observables.events import EventTracker
from .observables.observable_set import Observable, ObservableSet, Observe
from .operator.boundary_lifting import BoundaryLifting
from .space import extra_form
from .space.assembly import assemble, lumped
from .space.boundary_terms import facet_measure
from .space.element_matrices import ElementMatrices
from .space.evaluation_points import EvaluationPoints, Nodes, QuadratureEvaluation
from .spectral.box_nodes import BoxNodes, ModalUnknowns
from .spectral.grid import CellPoints
from .system import BlockSystem, SetupCache, StepContext
from .term_kernels.pointwise_kernel import finite_at_points
from .trackers import Tracked, TrackedPaths, Tracker
from .unknowns import Fields, Unknowns
from .varying.frozen_inputs import UFL_LOCK, FrozenInputs
from .varying.parameter_values import ChosenParameters, ParameterValues, checked_values
from .varying.running_values import processes_in, running_values
