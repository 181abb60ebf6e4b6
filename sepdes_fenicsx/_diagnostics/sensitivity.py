"""The sizes below which no error matters, and how far a backend's errors carry into observables.

An observable that vanishes by symmetry or by conservation has only rounding for its own size. So it
is measured by how much it responds to a small change of each species.
"""

import contextlib
import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from .._discretization import DiscreteModel, Unknowns
from .._errors import ToleranceError
from .._linalg import Block, Pencil
from .._parallel import global_max
from .paired_differences import MEAN, SPREAD

NEGLIGIBLE_MEAN = 1e-3  # As a share of a field's largest values.
NEGLIGIBLE_SPREADS = (1e-7, 1e-5)  # Likewise. The first is ten times a backend's usual tolerance.
ROUNDING = 1e-10  # An observable whose spread is below this share of its size has none.
CONSTANT = 1e-9  # A species that varies by less than this share of its size is at rest.

_KNOWN_LAYERS = WeakKeyDictionary[Pencil, dict[float, Block]]()


class ObservableSensitivity:
    """Of the observables × paths that `observe` gives on the nodal values `u`. Collective.

    Args:
        t: the time of those values.
        sizes: of each species' values and of their spread.
        ranges: the largest value of each species, less the least.
        is_rounding: which species have nothing but the rounding errors of the others.
    """

    def __init__(
        self,
        model: DiscreteModel,
        observe: Callable[[Block], np.ndarray],
        u: Block,
        t: float,
        sizes: np.ndarray,
        ranges: np.ndarray,
        is_rounding: np.ndarray,
    ) -> None:
        self._means = means = np.where(is_rounding, sizes[:, MEAN].max(), sizes[:, MEAN])
        # A spread may be small against the values and still be the point, as in 100,000 ± 0.1 Pa.
        self._spreads = np.clip(sizes[:, SPREAD] / 100, *np.outer(NEGLIGIBLE_SPREADS, means))
        # An offset, as in 293 ± 0.01 K, adds nothing to a flux.
        varies = (ranges > CONSTANT * means) & ~is_rounding
        self._offsets = np.divide(means, ranges, out=np.ones_like(means), where=varies).clip(1)
        self._changes = NEGLIGIBLE_MEAN * means / self._offsets

        unknowns, values = model.unknowns, observe(u)

        def response(i: int, shape: np.ndarray) -> np.ndarray:
            changed = u[: unknowns.rows].copy()
            unknowns.split(changed)[i] += self._changes[i] * shape
            change = abs(observe(changed) - values).mean(axis=1)
            return np.nan_to_num(change, posinf=0.0) / self._changes[i]

        self._to_gentle, self._to_abrupt = np.zeros((2, len(values), len(means)))
        for i in np.flatnonzero(self._changes).tolist() if len(values) else ():
            shape = _asymmetric(unknowns, i)
            self._to_gentle[:, i] = self._to_abrupt[:, i] = response(i, shape)
            # Only then do the least sizes matter enough to pay for a solve.
            is_small = abs(values).mean(axis=1) < 10 * self._changes[i] * self._to_abrupt[:, i]
            is_still = values.std(axis=1) < 10 * self._spreads[i] * self._to_abrupt[:, i]
            if unknowns.comm.bcast((is_small | (is_still & (sizes[i, SPREAD] > 0))).any()):
                gentle = response(i, shape * _boundary_layers(model, i, t))
                self._to_gentle[:, i] = np.minimum(gentle, self._to_abrupt[:, i])

    def negligible(self, largest: np.ndarray) -> np.ndarray:
        """For the quantities of a Comparison that have these `largest` sizes.

        A field over time counts against its own size, or that of its species.
        """
        of_species = np.column_stack([NEGLIGIBLE_MEAN * self._means, self._spreads])
        of_observables = self._to_gentle @ np.column_stack([self._changes, self._spreads])
        least = np.vstack([of_species, of_observables])
        least[:, SPREAD] = np.fmax(least[:, SPREAD], ROUNDING * largest[: len(least), MEAN])
        over_time = largest[len(least) :].reshape(-1, *of_species.shape)
        sizes = np.maximum(largest[: len(of_species)], of_species)
        return np.vstack([least, *np.maximum(over_time, sizes)])

    def to_backend(self, steps: int) -> np.ndarray:
        """About the largest error of each species and observable, for a backend's `tol` of 1.

        A backend's errors are shares of the values, offset included. Smooth ones add up. Any
        species may be driven by the small variation of another.
        """
        of_others = (self._offsets * (1 - np.eye(len(self._means)))).max(axis=1)
        of_observables = (steps * self._to_gentle + self._to_abrupt) @ self._means
        return np.append(steps * of_others * self._means, of_observables)


def _asymmetric(unknowns: Unknowns, i: int) -> Block:
    """Values of about 1 that have no symmetry, and 0 at the Dirichlet nodes of species i."""
    low, high = unknowns.nodes.bounds
    x = (unknowns.nodes.x[: len(low)].T - low) / max(high - low)
    is_free = unknowns.split(1.0 - unknowns.is_fixed[:, None])[i]
    return is_free * np.exp(x @ [0.7, 0.5, 0.3][: len(low)])[:, None]


def _boundary_layers(model: DiscreteModel, i: int, t: float) -> Block:
    """What an implicit step of about t leaves of the value 1, scaled to a largest value of 1.

    A flux responds to an abrupt change the more, the finer the mesh or the better the conductor.
    """
    unknowns, pencil = model.unknowns, model.linear.pencils[i]
    dt = 4.0 ** round(math.log(t, 4))
    if model.equations.species[i].algebraic:  # It settles at once.
        dt = 1e8 / (pencil.range.radius or 1)
    known = _KNOWN_LAYERS.setdefault(pencil, {})
    if dt not in known:
        state = unknowns.from_nodal(1.0 - unknowns.is_fixed[:, None])
        part = unknowns.split(state)[i]
        with contextlib.suppress(ToleranceError):
            part[:] = pencil.factorise(dt, 1e-8)(part.copy())
        values = abs(unknowns.split(unknowns.to_nodal(state))[i])
        known[dt] = values / max(global_max(unknowns.comm, values), 1e-300)
    return known[dt]
