"""Trial increments of the noise, and the rates at which the equation moves them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._equation import depends, derivative
from .._linalg import Block, Brownian, Map, Rates, kernels, rates
from .._parallel import total
from .groups import Group
from .model import Model

STIFF = 400  # Beyond this dt‖A‖, products with A take longer than a factorisation.


@dataclass(frozen=True)
class _Signs(Brownian):
    """Increments of one size have the normal ones' covariance, and estimate a trace far better."""

    def increments(self, motions: int | np.ndarray) -> Block:
        return np.copysign(np.sqrt(self.dt), super().increments(motions))


class Probes:
    """The noise term G of `count` trial increments, at one time and state. It is collective."""

    def __init__(self, model: Model, dt: float, t: float, state: np.ndarray, count: int) -> None:
        self._model, self._dt, self._t = model, dt, t
        self._u = np.repeat(state[:, None], count, axis=1)
        motions = [_Signs(0, k, range(count), range(1), dt) for k in model.increments.streams]
        self._dW = model.increments.sample(motions, count)
        noise = model.terms.projected(lambda b, dW: b * dW, "noise_coefficient")
        with np.errstate(all="ignore"):
            self.G = noise(t, self._u, self._dW)

    def bare(self) -> Block:
        """G for b = 1."""
        model, G = self._model, np.zeros_like(self.G)
        for part, k in zip(model.unknowns.split(G), model.equations.drivers, strict=True):
            if k is not None:
                part[:] = model.points.project(model.increments.parts(self._dW, k)[0])
        G[model.unknowns.fixed] = 0
        return G

    def rates(self, group: Group, G: Block, reuse: bool = True) -> Iterator[Rates]:
        """Ever better ones, and none if G is zero there. Without `reuse` they owe nothing to the
        backend's factors, which depend on the ranks."""
        squares = self._products(group, G, G)
        if not (moved := np.isfinite(squares) & (squares > 0)).any():
            return
        unit = self._unit(group)
        v = np.ascontiguousarray(G[group.rows][:, moved] / unit)
        yield from rates(group.balanced(self._dt), v, *self._step(group, unit, reuse))

    def slope(self, group: Group) -> float:
        """The mean rate at which F, with its shift, makes the group's part of G grow."""
        G, u = np.zeros_like(self.G), self._u
        G[group.rows] = self.G[group.rows]
        drift = self._model.terms.projected(lambda f: f, "drift")
        with np.errstate(all="ignore"):
            size = self._products(group, G, G).sum()
            eps = max(1e-3, 1e-7 * np.sqrt(self._products(group, u, u).sum() / size))
            change = drift(self._t, u + eps * G) - drift(self._t, u - eps * G)
            slope = self._products(group, G, change).sum() / (2 * eps * size)
        return float(slope) if np.isfinite(slope) else 0.0

    def _products(self, group: Group, x: Block, y: Block) -> np.ndarray:
        """For each probe, in the units that balance the group."""
        M, unit = group.pencil.M, self._unit(group)
        return total(M.comm, kernels.dots([x[group.rows]], M @ (y[group.rows] / unit**2))[0])

    def _unit(self, group: Group) -> Block:
        return np.repeat(group.units(self._dt), self._model.unknowns.nodes.count)[:, None]

    def _step(self, group: Group, unit: Block, reuse: bool) -> tuple[float, Map]:
        pencil, dt = group.balanced(self._dt), self._dt
        if reuse and (known := pencil.known_resolvent()):
            return known
        if reuse and (known := group.pencil.known_resolvent()):
            return known[0], lambda v: known[1](unit * v) / unit
        if dt * pencil.range.decay < STIFF:
            return 0.0, pencil.apply
        return dt / 4, pencil.factorise(dt / 4, 1e-8)


def is_additive(model: Model) -> bool:
    """Whether the noise term is the same at every time and state."""
    species = model.equations.species
    terms = [b for e in species for b in (e.noise_coefficient, e.noise_flux) if b is not None]
    symbols = [model.equations.time, *(e.u for e in species)]
    return not any(depends(term, symbol) for term in terms for symbol in symbols)


def is_linear(model: Model) -> bool:
    """Whether also the drift's slope is. Terms with derivatives count as not linear."""
    species = model.equations.species
    if not is_additive(model) or any(e.has_derivatives for e in species):
        return False
    slopes = (derivative(e.drift, other.u) for e in species for other in species)
    symbols = [model.equations.time, *(e.u for e in species)]
    return not any(depends(slope, symbol) for slope in slopes for symbol in symbols)
