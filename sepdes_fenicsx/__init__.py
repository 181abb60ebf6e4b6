"""Stochastic PDEs dX = (AX + F(X)) dt + B(X) dW on unstructured meshes, with FEniCSx."""

from . import _environment  # First: it loads MPI, and explains a missing DOLFINx.

# isort: split
from . import _parallel, forms
from ._contracts import Backend, Integrator, Noise, Propagator, Sampler, Space, Step, System
from ._darcy import darcy
from ._errors import AccuracyWarning, BlowUpError, PluginError, ToleranceError
from ._io import plot
from ._linalg import Block, Matrix, Operator, combine, psi
from ._mesh import Domain, box, read_mesh
from ._parallel import split_ranks
from ._problem import (
    Dirichlet,
    FirstPassage,
    Flux,
    Inflow,
    Maximum,
    Minimum,
    Neumann,
    OrnsteinUhlenbeck,
    Probe,
    Problem,
    Robin,
    Running,
    Species,
    TotalFlux,
    convolve,
    integral,
    table,
)
from ._random import Brownian
from ._registry import backend, integrator, noise
from ._simulation import EnsembleResult, RunResult, Simulation, draw, load
from ._statistics import Exceedance, Quantile
from ._studies import ConvergenceResult, MultilevelResult, convergence, mesh_convergence, multilevel

__version__ = _environment.VERSION

_parallel.install_exit_handlers(_environment.STARTS_PETSC)

__all__ = [
    "AccuracyWarning", "Backend", "Block", "BlowUpError", "Brownian", "ConvergenceResult",
    "Dirichlet", "Domain", "EnsembleResult", "Exceedance", "FirstPassage", "Flux", "Inflow",
    "Integrator", "Matrix", "Maximum", "Minimum", "MultilevelResult", "Neumann", "Noise",
    "Operator", "OrnsteinUhlenbeck", "PluginError", "Probe", "Problem", "Propagator", "Quantile",
    "Robin", "RunResult", "Running", "Sampler", "Simulation", "Space", "Species", "Step", "System",
    "ToleranceError", "TotalFlux", "backend", "box", "combine", "convergence", "convolve", "darcy",
    "draw", "forms", "integral", "integrator", "load", "mesh_convergence", "multilevel", "noise",
    "plot", "psi", "read_mesh", "split_ranks", "table",
]  # fmt: skip
