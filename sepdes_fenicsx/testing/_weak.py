"""Checks a weak order p: halving the step changes an expectation by C·dt^p.

Both steps follow the same paths, and then those paths reversed within each of the longer steps
(Giles and Szpruch's antithetic pairs). That leaves little scatter. The strong checks show that
the limit is the right one.
"""

import contextlib
import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from .._contracts import Integrator
from .._errors import BlowUpError, positive
from .._linalg import Block
from ._case import Case, Part
from ._findings import SEED, Finding
from ._strong import ROUNDING

MARGIN, SIGMAS = 0.25, 3
RATIO = 4  # Of the two steps that are halved.
GROUPS = 64  # Of paths in a round. Their means are resampled.
ROUNDS = (1, 1, 2, 4, 8)  # Paths are added, in multiples of the case's, until the matter is clear.


@dataclass(frozen=True)
class Estimate:
    """The measured order, and the bounds that chance leaves it."""

    order: float
    low: float
    high: float


def claim(integrator: Integrator, additive: bool) -> float | None:
    """What holds for any noise holds for additive noise too."""
    if additive and integrator.additive_weak_order is not None:
        return integrator.additive_weak_order
    return integrator.weak_order


def check(integrator: Integrator, name: str, case: Case, additive: bool) -> Finding:
    """An order may show late, so a scheme that falls short may prove it at shorter steps."""
    order = positive(claim(integrator, additive), "A weak order")
    least, found = order - MARGIN, None
    with contextlib.suppress(BlowUpError):
        found = _estimate(integrator, case, least)
    if found is None or found.high < least:
        finer = dataclasses.replace(case, steps=8 * case.steps)
        again = _estimate(integrator, finer, least, ROUNDS[:3])
        if found is None or again.low >= least:
            found, case = again, finer
    name, expected = f"weak order, {name}", f"order {order:g} (at least {least:.2f})"
    measured = f"{found.order:.2f} (from {found.low:.2f} to {found.high:.2f})"
    if found.low == np.inf:
        return Finding(name, True, expected, "no bias beyond rounding")
    if found.low < order - 1 and found.high >= least:
        return Finding(name, None, expected, f"the bias is too small to measure: order {measured}")
    return Finding(name, found.high >= least, expected, f"{measured} down to dt = {case.dt:.2g}")


def _estimate(
    integrator: Integrator, case: Case, least: float, rounds: tuple[int, ...] = ROUNDS
) -> Estimate:
    cases = [dataclasses.replace(case, steps=case.steps // RATIO), case]
    pilot = cases[0].final(integrator, 1)
    centre = pilot.mean(axis=1, keepdims=True)
    sizes = case.sizes(pilot)
    scale = np.maximum(case.sizes(pilot - centre), 1e-3 * sizes)

    def change(case: Case, paths: range) -> np.ndarray:
        """That of the first two moments at each node, for each group of paths."""
        total = np.zeros((2, len(pilot), len(paths)))
        for one in (case, dataclasses.replace(case, given=functools.partial(_reversed, case))):
            for factor, sign in [(2, 0.5), (1, -0.5)]:
                z = (one.final(integrator, factor, paths) - centre) / scale
                total += sign * np.array([z, z**2 / 2])
        return total.reshape(2 * len(pilot), GROUPS, -1).mean(axis=2)

    groups = list[list[np.ndarray]]()
    for count in rounds:
        for start in case.paths * np.arange(len(groups), len(groups) + count):
            groups.append([change(one, range(start, start + case.paths)) for one in cases])
        coarse, fine = np.concatenate(groups, axis=2)
        if np.abs(fine.mean(axis=1) * np.tile(scale / sizes, (2, 1))[:, 0]).max() < ROUNDING / 100:
            return Estimate(np.inf, np.inf, np.inf)
        found = _ratio(_size(coarse), _size(fine))
        if not found.low < least <= found.high:
            break
    return found


def _size(groups: np.ndarray) -> tuple[float, float]:
    """The squared norm of the rows' expectations, without the share of scatter, and its error."""
    count = groups.shape[1]
    scatter = groups.var(axis=1, ddof=1).sum() / count
    weights = np.random.default_rng(SEED).multinomial(count, np.full(count, 1 / count), 200) / count
    resampled = np.sum((groups @ weights.T) ** 2, axis=0)
    return np.sum(groups.mean(axis=1) ** 2) - scatter, resampled.std()


def _ratio(coarse: tuple[float, float], fine: tuple[float, float]) -> Estimate:
    def order(sigmas: float) -> float:
        above, below = coarse[0] + sigmas * coarse[1], fine[0] - sigmas * fine[1]
        if min(above, below) <= 0:
            return np.inf if sigmas > 0 or above > 0 else -np.inf
        return np.log(above / below) / (2 * np.log(RATIO))

    return Estimate(order(0), order(-SIGMAS), order(SIGMAS))


def _reversed(case: Case, paths: range, span: range) -> Part:
    """The noise with each two steps of the grid run backwards."""
    first = span.start ^ 1 if len(span) == 1 else span.start
    return _Backwards(case.noise(paths, range(first, first + len(span))))


@dataclass(frozen=True)
class _Backwards(Part):
    forwards: Part

    def dW(self) -> Block:
        return self.forwards.dW()

    def moments(self, count: int) -> list[Block]:
        return [(-1) ** k * xi for k, xi in enumerate(self.forwards.moments(count), 1)]

    def draw(self, index: int) -> Block:
        return self.forwards.draw(index)
