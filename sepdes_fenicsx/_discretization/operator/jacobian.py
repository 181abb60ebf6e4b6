"""The derivative J of the drift, and the exponential of A + J."""

import functools
from collections.abc import Callable, Sequence
from math import factorial

from mpi4py import MPI

import numpy as np

from ..._contracts import Backend, Propagator
from ..._errors import ToleranceError
from ..._linalg import (
    Block,
    CoupledPencil,
    DistributedCsr,
    Pencil,
    PencilOperator,
    PerPathOperator,
    kernels,
    stacked,
)
from ..._parallel import global_max, global_sum
from ..boundary.local_rates import LoadSlope
from .linear_part import LinearPart
from .rounding import check_rounding

type Entries = dict[tuple[int, int], Block]

GAMMA = 1 / 4.1  # In units of the step. No usual rate of growth makes I − γ dt (A + J) singular.
MAX_DENSE = 2500  # Modes, for which each path may get a dense matrix in each step.
STIFF_REACTION = (
    "A reaction is too fast for an exponential of A + J, as in 'rosenbrock'. Use the integrator "
    "'implicit', or a slower rate, which keeps the same equilibrium."
)


class Jacobian:
    """J = ∂f/∂u at the nodes, across all species, for each path of a block. Use it as `J @ v`.

    `entries` are pointwise. Each of the `loads` belongs to a boundary datum or a source of species
    i that depends on species j, and adds M⁻¹ times its matrix.
    """

    def __init__(
        self,
        linear: LinearPart,
        entries: Entries,
        paths: int = 0,
        loads: Sequence[tuple[int, int, LoadSlope]] = (),
    ) -> None:
        self._linear, self.entries, self.paths, self.loads = linear, entries, paths, loads

    def __bool__(self) -> bool:
        return bool(self.entries or self.loads)

    def __matmul__(self, v: Block) -> Block:
        unknowns = self._linear.unknowns
        return unknowns.from_nodal(self._times_nodal(unknowns.to_nodal(v)))

    def _times_nodal(self, v: Block) -> Block:
        is_scalar = len(self._linear.pencils) == len(self.entries) == 1 and not self.loads
        if is_scalar and len(v) == len(self.entries[0, 0]):
            return self.entries[0, 0] * v
        out = np.zeros_like(v)
        sources, targets = map(self._linear.unknowns.split, (v, out))
        if self.loads:
            for i, j, part in self.loads:
                targets[i] += part.slopes * (part.sampling @ (self._free(j)[:, None] * sources[j]))
            self._linear.solve_free(out[: self._linear.unknowns.rows])
        for (i, j), entry in self.entries.items():
            targets[i] += entry * sources[j]
        return out

    def finite(self) -> "Jacobian":
        """A copy with 0 for the slopes that are not finite, such as that of √u at 0."""

        def cleared(i: int, j: int, slopes: Block) -> Block:
            if len(kernels.blown_up(slopes)):
                return np.where(abs(slopes) < kernels.LIMIT, slopes, 0)
            return slopes

        return self._mapped(cleared)

    def weighted_matrix(self, path: int) -> DistributedCsr:
        """M J of one path, for the species that evolve."""
        linear, mass = self._linear, self._linear.unknowns.nodes.mass
        if linear.unknowns.is_modal:
            return self._dense_weighted_matrix(path)
        place, sizes = linear.evolving.index, [mass.shape[0]] * len(linear.evolving)
        blocks = {
            (place(i), place(j)): mass.diagonal_of(entry[:, path].copy())
            for (i, j), entry in self.entries.items()
        }
        MJ = linear.evolving_mass.times(stacked(blocks or {(0, 0): 0 * mass}, sizes, sizes))
        for i, j, part in self.loads:
            block = part.sampling.between(self._free(i) * part.slopes[:, path], self._free(j))
            MJ += stacked({(place(i), place(j)): block}, sizes, sizes)
        return MJ

    def _dense_weighted_matrix(self, path: int) -> DistributedCsr:
        """A pointwise J couples all modes."""
        linear, rows = self._linear, self._linear.evolving_rows
        if len(rows) > MAX_DENSE:
            raise ToleranceError(
                f"This step needs the matrix of A + J, which in {len(rows)} modes is dense and too "
                "large. Use a smaller dt with the backend 'auto', or discretization='fem'."
            )
        own = self._mapped(lambda i, j, entry: entry[:, [path]])
        J = (own @ np.eye(linear.unknowns.rows).take(rows, axis=1))[rows]
        return DistributedCsr(linear.evolving_mass @ J)

    def propagator(self, backend: Backend, dt: float) -> Propagator:
        """The propagator of A + J on the nodes.

        A backend's error is relative to its largest vector, and a stiff reaction gives vectors of
        dt·J times the solution's size. So those are made small first, and each path gets factors.
        """
        decays = [-e.min(initial=0) for (i, j), e in self.finite().rates() if i == j]
        stiffness = dt * global_max(self._linear.M.comm, np.array(decays))
        is_stiff = bool(stiffness > np.clip(1e-4 / backend.tol, 1e2, 1e4))
        propagate = functools.partial(self._propagate_scaled, backend, dt, is_stiff)
        return functools.partial(self._with_small_vectors, propagate, dt) if is_stiff else propagate

    def _with_small_vectors(self, propagate: Propagator, dt: float, *vectors: Block) -> Block:
        """With w = (I − γZ)⁻¹ v, φ_k(Z) v = φ_k(Z) w − γ φ_{k−1}(Z) w + γ w/(k − 1)!.

        Unlike v, the vector w is not much larger than the result.
        """
        small, rest = np.array(vectors), np.zeros_like(vectors[0])
        for p in range(rest.shape[1]):
            own = self._linear.evolving_rows, slice(p, p + 1)
            solve = self._pencil(p).factorise(GAMMA * dt, 1e-14)
            for k in range(len(small) - 1, 0, -1):
                small[k][own] = w = solve(small[k][own])
                small[k - 1][own] -= GAMMA * w
                rest[own] += GAMMA / factorial(k - 1) * w
        return propagate(*small) + rest

    def _propagate_scaled(
        self, backend: Backend, dt: float, is_stiff: bool, *vectors: Block
    ) -> Block:
        """The backend sees each species scaled to size 1."""
        linear = self._linear
        if len(linear.pencils) == 1:
            return self.bind(backend, dt, is_stiff, np.ones((1, vectors[0].shape[1])))(*vectors)
        sizes = self.sizes(vectors, dt)
        inverse = _inverse(sizes)
        scaled = self._mapped(lambda i, j, e: e * (sizes[j] * inverse[i]))
        propagate = scaled.bind(backend, dt, is_stiff, sizes)
        return self._scaled(propagate(*(self._scaled(v, inverse) for v in vectors)), sizes)

    def bind(self, backend: Backend, dt: float, is_stiff: bool, units: np.ndarray) -> Propagator:
        """Binds the backend in these `units` (species × paths). J must be in them already."""
        linear = self._linear

        def rest(v: Block) -> Block:
            """What the pencil of all species lacks."""
            if linear.is_block_diagonal:
                return self @ v
            return self @ v + self._scaled(linear.apply(self._scaled(v, units)), _inverse(units))

        def path_by_path(*vectors: Block) -> Block:
            out = np.zeros_like(vectors[0])
            for p in range(out.shape[1]):
                pencil = self._pencil(p, units[linear.evolving, p])
                if is_stiff:  # The length of the run is unknown here.
                    check_rounding([pencil], 100 * dt, STIFF_REACTION)
                own = linear.evolving_rows, slice(p, p + 1)
                out[own] = backend.bind(PencilOperator(pencil), dt)(*(v[own] for v in vectors))
            return out

        # Each product with the loads would take a solve with M.
        if backend.matrix_free and not is_stiff and not self.loads:
            return backend.bind(PerPathOperator(PencilOperator(linear.whole), rest), dt)
        return path_by_path

    def _pencil(self, path: int, units: np.ndarray | None = None) -> Pencil:
        """A + J of one path, for the species that evolve."""
        linear, MJ = self._linear, self.weighted_matrix(path)
        if linear.is_block_diagonal:
            A = linear.whole
            return Pencil(A.M, A.K - MJ, (A.remainder or A.K) - MJ, linear.family)
        S = linear.evolving_stiffness(units) + -1.0 * MJ
        return CoupledPencil(linear.evolving_mass, S, linear.family)

    def _mapped(self, change: Callable[[int, int, Block], Block]) -> "Jacobian":
        """A copy with change(i, j, slopes) for the slopes of species i by species j."""
        entries = {(i, j): change(i, j, e) for (i, j), e in self.entries.items()}
        loads = [
            (i, j, LoadSlope(change(i, j, part.slopes), part.sampling)) for i, j, part in self.loads
        ]
        return Jacobian(self._linear, entries, self.paths, loads)

    def _free(self, species: int) -> np.ndarray:
        return 1.0 - self._linear.boundary[species].fixed

    def rates(self) -> list[tuple[tuple[int, int], Block]]:
        """The entries, and pointwise rates of about the size of the loads' slopes."""
        pencils = self._linear.pencils
        of_loads = [
            ((i, j), part.slopes / pencils[i].M.diagonal()[:, None]) for i, j, part in self.loads
        ]
        return [*self.entries.items(), *of_loads]

    def _scaled(self, block: Block, factors: np.ndarray) -> Block:
        parts = zip(self._linear.unknowns.split(block), factors, strict=True)
        return np.concatenate([part * factor for part, factor in parts])

    def sizes(self, vectors: Sequence[Block], dt: float | np.ndarray) -> np.ndarray:
        """Each species' norm in the vectors, or what the others feed into it: species × paths."""
        linear, count = self._linear, len(self._linear.pencils)
        sizes = np.sqrt(np.max([linear.squared_norms(v) for v in vectors], axis=0))
        rates = np.zeros((count, *sizes.shape))
        for key, entry in self.rates():
            rates[key] += dt * np.abs(entry).max(axis=0, initial=0)
        rates = global_sum(linear.M.comm, rates, MPI.MAX)
        # A fast reaction passes on what there is, not its rate times the step.
        own = np.einsum("iip->ip", rates)
        cycles = np.sqrt(rates * rates.swapaxes(0, 1))
        gains = rates / (1 + np.maximum(np.maximum(own[:, None], own[None]), cycles))
        for _ in range(count - 1):
            sizes = np.maximum(sizes, np.max(gains * sizes, axis=1))
            for group in linear.groups:
                sizes[group.species] = group.with_inflow(sizes[group.species], float(np.max(dt)))
        return np.where(sizes < 1e-290, 0, sizes)  # Their inverses would overflow.


def _inverse(sizes: np.ndarray) -> np.ndarray:
    return np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
