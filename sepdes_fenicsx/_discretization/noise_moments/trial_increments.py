"""Trial increments of the noise, and reduced models of how the equation propagates them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._linalg import Block, Map, ReducedModel, arnoldi, kernels, one_field
from ..._parallel import global_sum
from ..._problem import Expr, depends, derivative
from ..._random import Brownian
from ..model import DiscreteModel
from ..operator.coupled_species import SpeciesGroup

# A factorisation beats products with A above this dt‖A‖, and up to this number of unknowns.
STIFF_STEP, SMALL_SIZE = 400, 2000


@dataclass(eq=False)
class _RandomSigns(Brownian):
    """Increments ±√dt. They have the normal ones' covariance, and estimate a trace far better."""

    def increments(self, motions: int | np.ndarray) -> Block:
        return np.copysign(np.sqrt(self.dt), super().increments(motions))


class TrialIncrements:
    """`count` fixed increments over a step of dt, for estimates of variance. Collective."""

    def __init__(self, model: DiscreteModel, dt: float, count: int) -> None:
        self._model, self._dt, self._count = model, dt, count
        motions = [_RandomSigns(0, k, range(count), range(1), dt) for k in model.increments.streams]
        self._dW = model.increments.sample(motions, count)
        self._noise = model.terms.projected(lambda b, dW: b * dW, "noise_coefficient")
        self._solver = functools.cache(functools.partial(_solver, dt))

    def term(self, t: float, state: np.ndarray, count: int | None = None) -> Block:
        """The noise term G of the first `count` trials, or of all. It is 0 where not finite."""
        u = np.repeat(state[:, None], count or self._count, axis=1)
        with np.errstate(all="ignore"):
            return _finite(self._noise(t, u, self._dW[:, :count]))

    def bare(self) -> Block:
        """G for b = 1."""
        model = self._model
        G = np.zeros((model.unknowns.rows + model.unknowns.tail, self._count))
        for part, noises in zip(
            model.unknowns.split(G), model.equations.noise_indices, strict=True
        ):
            for k in noises:
                part += model.points.project(model.increments.parts(self._dW, k)[0])
        G[model.unknowns.fixed] = 0
        return model.unknowns.from_nodal(G)

    def sizes(self, block: Block) -> np.ndarray:
        """The Euclidean norm of each species, over all nodes and trials."""
        unknowns = self._model.unknowns
        return np.sqrt(global_sum(unknowns.comm, [np.vdot(x, x) for x in unknowns.split(block)]))

    def under_A(self, group: SpeciesGroup, G: Block) -> Iterator[ReducedModel]:
        """Ever better reduced models of A on the group's part of G, and none if that is zero."""
        if self.sizes(G)[group.species].any():
            gamma, solve = self._solver(group)
            v, pencil = np.ascontiguousarray(G[group.rows]), group.pencil
            if len(group.species) == 1:
                size = None if pencil.symmetric else self._max_basis_size(1)
                yield from one_field(pencil.M, v, gamma, solve, size)
            else:
                yield from self._arnoldi(v, group.species, solve, lambda x: [-pencil.stiff(x)])

    def _arnoldi(
        self, v: Block, species: Sequence[int], step: Map, loads: Callable[[Block], Sequence[Block]]
    ) -> Iterator[ReducedModel]:
        masses = [self._model.assembled[i].time_mass for i in species]
        return arnoldi(masses, v, step, loads, self._max_basis_size(len(species)))

    def _max_basis_size(self, fields: int) -> int:
        memory = 30_000_000 // (self._model.unknowns.total * fields * self._count)  # For a basis.
        return int(np.clip(min(96 // fields, memory), 9, 32))


def _solver(dt: float, group: SpeciesGroup) -> tuple[float, Map]:
    """(γ, (I − γA)⁻¹), or (0, A) where products with A are cheaper than a factorisation."""
    pencil = group.balanced(dt)
    if pencil.M.csr.shape[1] > SMALL_SIZE and dt * pencil.range.decay < STIFF_STEP:
        return 0.0, group.pencil.apply
    gamma = dt / 4.1  # No usual rate of growth makes this singular.
    return gamma, group.pencil.factorise(gamma, 1e-8)


def _finite(block: Block) -> Block:
    return np.where(abs(block) < kernels.LIMIT, block, 0) if len(kernels.blown_up(block)) else block


def is_additive(model: DiscreteModel) -> bool:
    """Whether the noise term is the same at every time and state."""
    symbols = model.equations.changing_symbols
    return not any(depends(term, symbol) for term in _noise_terms(model) for symbol in symbols)


def is_timed(model: DiscreteModel) -> bool:
    """Whether the noise term depends on the time."""
    return any(depends(term, model.equations.time) for term in _noise_terms(model))


def is_linear(model: DiscreteModel) -> bool:
    """Whether the drift's slope is the same at every time and state, and has no derivatives."""
    species = model.equations.species
    if model.equations.nonlocal_values or any(e.has_derivatives for e in species):
        return False
    if any(depends(rate, other.u) for e in species for rate in e.local_rates for other in species):
        return False
    slopes = (derivative(e.drift, other.u) for e in species for other in species)
    symbols = model.equations.changing_symbols
    return not any(depends(slope, symbol) for slope in slopes for symbol in symbols)


def _noise_terms(model: DiscreteModel) -> list[Expr]:
    return [b for e in model.equations.species for b in e.noise_expressions]
