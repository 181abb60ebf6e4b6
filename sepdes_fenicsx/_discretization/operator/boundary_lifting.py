"""Boundary data as part of the linear operator, so that no integrator has to know of them.

Within a step from t₀ to t₀ + H the data force the nodes by g₀ + θ g₁, where θ runs from 0 to 1.
Two more rows under each block, a weight w and the clock θ, make that linear:

    x' = A x + w g₀ + θ g₁,    w' = 0,    θ' = w / H.

A state has w = 1 and an increment has w = 0. So whatever linear combination of exponentials,
resolvents and products a scheme takes, it applies the data once, to its own order.
Point sources are part of g₀, with their mean rate in the step.
"""

import functools
from collections.abc import Callable, Sequence
from math import factorial

import numpy as np
import scipy.sparse

from ..._contracts import Propagator
from ..._linalg import Block, DistributedCsr, FusedMap, Map, kernels
from ..._problem import TIME_TOLERANCE
from .linear_part import LinearPart

# From this dt‖A‖ on, the data are lifted. That takes factors, which a varying A needs at each step.
STIFF, STIFF_IF_VARYING = 4, 40

type Lifts = list[tuple[Block | None, Block]]


class BoundaryLifting:
    """Adds the boundary data g₀ + θ g₁ of the current step to the operations on one block."""

    def __init__(self, linear: LinearPart, step: float) -> None:
        self._linear, self.step = linear, step
        self._timed, self._unknowns = linear.timed, linear.unknowns
        self._data_at = functools.lru_cache(2)(linear.data) if self._timed else linear.data
        self._span: tuple[float, ...] = (0.0, step) if self._timed else (0.0,)
        self._forcing, self._g_blocks = list[Block](), list[Block]()
        self._lifts: dict[float, Lifts] = {}
        self._stiffness: dict[float, float] = {}

    def impose(self, u: Block, t: float) -> None:
        """Makes u a state at time t: sets its Dirichlet nodes, its weight and its clock."""
        fixed = self._unknowns.fixed
        if not self._unknowns.tail:
            if len(fixed):
                u[fixed] = 0
            return
        if self._linear.may_jump:
            u[fixed] = np.concatenate([data.values(t) for data in self._linear.boundary])[
                fixed, None
            ]
        else:
            u[fixed] = self._data_at(t if self._timed else 0.0)[0][fixed]
        u[-2], u[-1] = 1, 0

    def after_jump(self, u: Block, t: float) -> Block:
        """The state once its Dirichlet nodes have jumped to these data. M u keeps its free rows."""
        after, rows = kernels.combine([(1, u)]), self._unknowns.rows
        self.impose(after, t)
        after[:rows] -= self._linear.coupling(after[:rows] - u[:rows])
        return after

    def begin(self, start: float, end: float) -> None:
        """Moves on to the step between these times."""
        self._linear.check_rounding(end, self.step)
        if self._timed:
            # Data that jump at an end count with their value inside the step.
            inset = TIME_TOLERANCE * end * self._linear.may_jump
            self._span = start + inset, end - inset
            self._forcing, self._g_blocks, self._lifts = [], [], {}

    def apply(self, u: Block) -> Block:
        """A u."""
        out = kernels.empty(*u.shape)
        out[:-2] = self._linear.apply(u[:-2], plus=self._terms(u[-2], u[-1]))
        out[-2], out[-1] = 0, u[-2] / self.step
        return out

    def solve(self, resolvent: FusedMap, gamma: float | np.ndarray, v: Block) -> Block:
        """(I − γA)⁻¹ v."""
        out = kernels.empty(*v.shape)
        out[-2], out[-1] = v[-2], v[-1] + gamma / self.step * v[-2]
        terms = self._terms(gamma * out[-2], gamma * out[-1])
        resolvent(kernels.combine([(1, v[:-2]), *terms], out[:-2]), out=out[:-2])
        return out

    def response(self, nodal: Propagator, dt: float) -> DistributedCsr | None:
        """dt φ₁(dt A) g₀, which serves all steps, if there are constant data and A serves long."""
        if self._timed or not self._unknowns.tail or self._joins_drift(dt):
            return None
        response, lifts = np.zeros_like(self._g[0]), self._lifted(dt, keep=self._linear.data_vary)
        self._propagate_with_data(nodal, dt, lifts, [response], [np.ones((1, 1))], None, response)
        return DistributedCsr(scipy.sparse.csr_array(response))

    def propagate(
        self,
        nodal: Propagator,
        response: DistributedCsr | None,
        dt: float,
        vectors: Sequence[Block],
        jacobian: Map | None,
    ) -> Block:
        """Σ φ_k(dt A) v_k, given the propagator of the nodes alone."""
        nodes = [v[:-2] for v in vectors]
        out, tails = kernels.empty(*vectors[0].shape), np.concatenate([v[-2:] for v in vectors])
        derivatives, at_end = _tail_polynomials(len(vectors), dt / self.step)
        are_increments = not np.count_nonzero(tails[2::2])  # All vectors but the first.
        if are_increments and response is not None:
            response.multiply(tails[:1], 1.0, [(1, nodal(*nodes))], out[:-2])
        elif are_increments and not jacobian and self._joins_drift(dt):
            drift = kernels.combine([(1, nodes[1])]) if nodes[1:] else np.zeros_like(nodes[0])
            rows, g = self._linear.steady_forcing
            drift[rows] += g * (dt * tails[0])
            kernels.combine([(1, nodal(nodes[0], drift, *nodes[2:]))], out[:-2])
        else:
            if dt not in self._lifts:
                self._lifts[dt] = self._lifted(dt)
            factors = [*derivatives @ tails]
            self._propagate_with_data(
                nodal, dt, self._lifts[dt], nodes, factors, jacobian, out[:-2]
            )
        out[-2:] = at_end @ tails
        return out

    def _joins_drift(self, dt: float) -> bool:
        """Whether dt g₀ is constant and needs no lift, and A serves too briefly for a response."""
        return self._linear.family.varies and not self._timed and not self._is_stiff(dt)

    def _is_stiff(self, dt: float) -> bool:
        # dt g is at most a quarter of this times the data, and only next to the boundary.
        if dt not in self._stiffness:
            decays = (group.balanced(dt).range.decay for group in self._linear.groups)
            self._stiffness[dt] = dt * max(decays)
        return not self._stiffness[dt] < (STIFF_IF_VARYING if self._linear.family.varies else STIFF)

    def _propagate_with_data(
        self,
        nodal: Propagator,
        dt: float,
        lifts: Lifts,
        vectors: Sequence[Block],
        derivatives: Sequence[np.ndarray],
        jacobian: Map | None,
        out: Block,
    ) -> None:
        """Writes Σ φ_k(dt A) v_k to `out`. Derivative k of g's factor adds φ_{k+1}(dt A) dt g."""
        paths = out.shape[1]
        arguments: list[list[kernels.Term]] = [[] for _ in range(len(vectors) + 2)]
        for terms, v in zip(arguments, vectors, strict=False):
            terms.append((1, v))
        direct = []
        for (lift, source), factors in zip(lifts, derivatives, strict=False):
            for k in np.flatnonzero(factors.any(axis=1)):
                arguments[k + 1].append((factors[k], _repeated(source, paths)))
                if lift is not None:
                    # φ_{k+1}(Z) (−Zℓ) = ℓ/k! − φ_k(Z) ℓ
                    lift_block = _repeated(lift, paths)
                    arguments[k].append((-factors[k], lift_block))
                    direct.append((factors[k] / factorial(k), lift_block))
                    if jacobian:
                        arguments[k + 1].append((dt * factors[k], jacobian(lift_block)))
        while not arguments[-1]:
            arguments.pop()
        blocks = [kernels.combine(terms) if terms else np.zeros_like(out) for terms in arguments]
        kernels.combine([(1, nodal(*blocks)), *direct], out)

    def _lifted(self, dt: float, keep: bool = True) -> Lifts:
        """Writes each dt g as source − dt A ℓ, and returns the pairs (ℓ, source).

        g grows like 1/(mesh width)², and would swamp a backend's relative tolerance. ℓ and the
        source have the size of the data. `keep` says whether new factors will serve again.
        """
        if not self._is_stiff(dt):
            return [(None, dt * g) for g in self._g]
        ranges = [group.balanced(dt).range for group in self._linear.groups]
        gamma = dt / max(1.0, *(2 * dt * bounds.growth(dt) for bounds in ranges))
        solve = self._linear.resolvent(gamma, keep)
        return [(gamma * rate, dt * rate) for rate in map(solve, self._g)]

    def _terms(self, weight: np.ndarray, clock: np.ndarray) -> kernels.WeightedBlocks:
        if not self._g_blocks or self._g_blocks[0].shape[1] != len(weight):
            self._g_blocks = [_repeated(g, len(weight)) for g in self._g]
        return list(zip((weight, clock), self._g_blocks, strict=False))

    @property
    def _g(self) -> list[Block]:
        if not self._forcing:
            self._forcing = _forcing_between(self._linear, self._data_at, *self._span)
        return self._forcing


def _forcing_between(
    linear: LinearPart,
    at: Callable[[float], tuple[Block, Block]],
    start: float,
    end: float | None = None,
) -> list[Block]:
    """g₀, and g₁ if the data depend on time."""
    values, g = at(start)
    if end is None:
        return [g + linear.injected(start, start)]
    later_values, later_g = at(end)
    rate = (later_values - values) / (end - start)
    return [g + rate - linear.coupling(rate) + linear.injected(start, end), later_g - g]


@functools.lru_cache(64)
def _tail_polynomials(count: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Over a `share` of the step, w and θ are polynomials, and linear in the vectors' tails.

    These are the maps to their derivatives at the start, and to their values at the end.
    """
    derivatives = np.eye(2 * count + 2, 2 * count).reshape(count + 1, 2, -1).swapaxes(0, 1)
    derivatives[1, 1:] += share * derivatives[0, :-1]
    return derivatives, [1 / factorial(k) for k in range(count + 1)] @ derivatives


def _repeated(column: Block, paths: int) -> Block:
    """The block with this column for each path. It must not be changed."""
    if paths == 1:
        return column
    block = kernels.calls().empty(len(column), paths)  # Never recorded, so it may be kept.
    block[:] = column
    return block
