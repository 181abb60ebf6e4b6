"""Stochastic PDEs dX = (AX + F(X)) dt + B(X) dW on unstructured meshes, with FEniCSx."""

from . import _environment  # noqa: F401  (first: it loads MPI, and explains a missing DOLFINx)

# isort: split
from . import _parallel, forms
from ._contracts import Backend, Integrator, Noise, Propagator, Sampler, Step
from ._discrete.space import Space
from ._discrete.system import System
from ._equation.boundary import Dirichlet, Neumann, Robin
from ._equation.darcy import darcy
from ._equation.problem import Problem
from ._equation.species import Species
from ._errors import BlowUpError, PluginError, ToleranceError
from ._linalg.kernels import Block, combine
from ._linalg.matrix import Matrix
from ._linalg.operator import Operator
from ._mesh.domain import Domain
from ._mesh.read import read_mesh
from ._output.plot import plot
from ._parallel import split_ranks
from ._registry import backend, integrator, noise
from ._run.brownian import Brownian
from ._run.results import EnsembleResult, RunResult
from ._run.simulation import Simulation
from ._studies.convergence import convergence
from ._studies.mesh_convergence import mesh_convergence
from ._studies.multilevel import multilevel
from ._studies.multilevel_result import MultilevelResult
from ._studies.result import ConvergenceResult

_parallel.abort_on_uncaught_errors()

__all__ = [
    "Backend",
    "Block",
    "BlowUpError",
    "Brownian",
    "ConvergenceResult",
    "Dirichlet",
    "Domain",
    "EnsembleResult",
    "Integrator",
    "Matrix",
    "MultilevelResult",
    "Neumann",
    "Noise",
    "Operator",
    "PluginError",
    "Problem",
    "Propagator",
    "Robin",
    "RunResult",
    "Sampler",
    "Simulation",
    "Space",
    "Species",
    "Step",
    "System",
    "ToleranceError",
    "backend",
    "combine",
    "convergence",
    "darcy",
    "forms",
    "integrator",
    "mesh_convergence",
    "multilevel",
    "noise",
    "plot",
    "read_mesh",
    "split_ranks",
]
