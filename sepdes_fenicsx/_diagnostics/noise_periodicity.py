"""Warns of a noise that differs between the two sides of a periodic domain."""

import copy
import dataclasses
import warnings
from typing import cast

import basix
import numpy as np

from .. import _registry
from .._contracts import Noise, Space
from .._discretization import EvaluationPoints, finite_at_points
from .._errors import AccuracyWarning
from .._linalg import Block
from .._mesh import Domain, evaluate, owned_cells, positions
from .._parallel import global_max, warn
from .._problem import Data, Expr, datum
from .._random import Brownian

_PROBE_COUNT = 48
_PATHS = 16  # A whole run of the kernels, so that no other instance is compiled for this check.
_JUMP_TOLERANCE = 0.01  # Of the largest value. The sides of a mesh match only up to a tolerance.


def check_noise_periodicity(noise: Noise, domain: Domain, space: Space) -> None:
    """Binds a copy of the model to a few points on both sides, and compares its samples there."""
    if not domain.periodic_facets:
        return
    probes = _PeriodicProbes(domain)
    place = probes.largest_jump(noise, space, probes.moved(apart=True))
    # A model that draws each point afresh differs even at one place, which is no jump.
    if (
        place is not None
        and probes.largest_jump(noise, space, probes.moved(apart=False), fields=False) is None
    ):
        here, there = (np.array2string(x[: domain.mesh.geometry.dim], precision=6) for x in place)
        message = (
            f"The noise {_registry.label(noise)} is not periodic: it differs between x = {here} "
            f"and x = {there}, which this domain joins, so the solution has a seam there. Make it "
            "periodic (a plugin finds the periods in space.periods), or use 'matern'."
        )
        warn(space.comm, message, AccuracyWarning)


class _PeriodicProbes:
    """Points to sample a noise at: midpoints of periodic facets, and of some cells for its size."""

    def __init__(self, domain: Domain) -> None:
        periodic, mesh = domain.periodic_facets, domain.mesh
        self._domain, self._comm, cell = domain, mesh.comm, mesh.basix_cell()
        corners, facets = basix.geometry(cell), basix.topology(cell)[mesh.topology.dim - 1]
        self._reference = np.array([corners[f].mean(axis=0) for f in [*facets, slice(None)]])
        chosen = np.isin(periodic.slots // 2, _scattered_indices(periodic.count))
        inner = owned_cells(mesh)[_scattered_indices(len(owned_cells(mesh)))]
        self._cells = np.concatenate([periodic.cells[chosen], inner])
        self._at = np.arange(len(self._cells)), np.append(periodic.sides[chosen], 0 * inner - 1)
        self._paired = int(chosen.sum())
        self._order = np.argsort(np.concatenate(mesh.comm.allgather(periodic.slots[chosen])))
        self.x = positions(mesh, self._cells, self._reference)[self._at].T.copy()
        self.weights = np.ones(len(self._cells))
        self._places = self._by_pair(self.x.T)

    def values(self, nodal: Block) -> Block:
        return np.zeros((len(self.weights), nodal.shape[1]))  # Nodal fields are periodic.

    def sample(self, expression: Expr) -> np.ndarray:
        return evaluate(expression, self._domain.mesh, self._reference, self._cells)[self._at]

    def moved(self, apart: bool) -> np.ndarray:
        """The points, with each pair exactly whole periods `apart`, or else in one place."""
        x, start = self.x.copy(), self._comm.exscan(self._paired) or 0
        pairs = np.argsort(self._order)[start : start + self._paired] // 2
        periods, first = self._domain.periodic_facets.periods, self._places[pairs, 0]
        periods = np.pad(periods, [(0, 0), (0, 3 - periods.shape[1])])
        turns = (x.T[: self._paired] - first) @ np.linalg.pinv(periods)
        x[:, : self._paired] = (first + apart * turns.round(3) @ periods).T
        return x

    def largest_jump(
        self, noise: Noise, space: Space, x: np.ndarray, fields: bool = True
    ) -> np.ndarray | None:
        """The pair of places where samples at x differ most, if they differ."""

        def at_probes(data: Data, name: str = "data") -> np.ndarray:
            if not fields:
                return self.weights.copy()
            checked, points = datum(data, self._domain, name, [()]), cast(EvaluationPoints, self)
            return finite_at_points(checked, name, points, None, self._comm)

        probed = dataclasses.replace(
            space, points=x, weights=self.weights, interpolate=self.values, evaluate=at_probes
        )
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                sampler = copy.copy(noise).bind(probed)
                dW = np.array(sampler.sample(Brownian(0, 0, range(_PATHS), range(1), 1.0)))
        except Exception:  # Its real binding will report any fault.
            dW = np.empty(0)
        if self._comm.allreduce(int(dW.shape != (len(self.weights), _PATHS))):
            return None
        jumps = np.ptp(self._by_pair(dW), axis=1).max(axis=1)
        if jumps.max() > _JUMP_TOLERANCE * global_max(self._comm, np.abs(dW)):
            return self._places[jumps.argmax()]
        return None

    def _by_pair(self, values: np.ndarray) -> np.ndarray:
        gathered = np.concatenate(self._comm.allgather(values[: self._paired]))
        return gathered[self._order].reshape(-1, 2, values.shape[1])


def _scattered_indices(count: int) -> np.ndarray:
    return np.argsort(np.arange(count) * 0.618033989 % 1)[:_PROBE_COUNT]
