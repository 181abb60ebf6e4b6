"""What the pencils of one model, and of all its variants, have in common."""

import contextlib
import functools
import gc
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from mpi4py import MPI

from .distributed_csr import DistributedCsr
from .eigenvalue_bounds import scaled_mass_spectrum
from .kernels.blocks import FusedMap
from .solvers.setup import linear_solver


class MassMatrix:
    """A mass matrix M, with its factors and bounds, each computed at its first use."""

    def __init__(self, matrix: DistributedCsr, solver_names: set[str]) -> None:
        self.matrix, self._solver_names = matrix, solver_names

    @functools.cached_property
    def spectrum(self) -> tuple[float, float]:
        """An interval that holds the eigenvalues of diag(M)⁻¹ M."""
        return scaled_mass_spectrum(self.matrix)

    @functools.cached_property
    def solve(self) -> FusedMap:
        return self.solver()

    def solver(self) -> FusedMap:
        """M⁻¹, whose factors are not kept, unlike those of `solve`."""
        return linear_solver(self.matrix, may_gather=False, names=self._solver_names)(1e-12)


@dataclass(eq=False)
class PencilFamily:
    """Pencils that list their solvers together.

    If A `varies` with the time, the solution or the path, each pencil serves few steps, and its
    set-up must be cheap. Those with equal mass matrices then share one.
    """

    varies: bool = False
    solver_names: set[str] = field(default_factory=set)
    _watched: WeakValueDictionary[int, object] = field(default_factory=WeakValueDictionary)
    _fewest_watched: int = 0  # Since the last collection of garbage.
    _masses: WeakValueDictionary[object, MassMatrix] = field(default_factory=WeakValueDictionary)

    def watch(self, holder: object) -> None:
        """Counts something that holds matrices or factors, for as long as it lives."""
        with contextlib.suppress(TypeError):  # It may allow no weak reference.
            self._watched[id(holder)] = holder

    def collect_garbage(self, allowed: float) -> None:
        """Collects if more than so many holders have piled up, as in a backend's cycles.

        Python alone frees those too seldom, but a collection takes as long as several steps.
        """
        self._fewest_watched = min(self._fewest_watched, len(self._watched))
        if len(self._watched) - self._fewest_watched > allowed:
            gc.collect()
            self._fewest_watched = len(self._watched)

    def mass(self, M: DistributedCsr) -> MassMatrix:
        """Collective."""
        if not self.varies:
            return MassMatrix(M, self.solver_names)
        key = M.digest
        found = self._masses.get(key)
        # The ranks may not have freed a matrix at the same moment.
        if not M.comm.allreduce(found is not None, MPI.LAND) or found is None:
            found = self._masses[key] = MassMatrix(M, self.solver_names)
        return found
