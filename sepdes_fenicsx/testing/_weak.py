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
from ._findings import SEED, Finding, skipped

MARGIN, SIGMAS = 0.25, 3
ROUNDING = 1e-9
RATIO = 4  # Of the two steps that are halved.
GROUPS = 64  # Of paths in a round. Their means are resampled.
ROUNDS = 16  # The rounds are doubled, up to so many, until the matter is clear.
ORDERS = np.linspace(-1, 5, 601)


@dataclass(frozen=True)
class Estimate:
    """The measured order, and the bounds that chance leaves it."""

    order: float
    low: float
    high: float

    def shows(self, order: float) -> bool:
        return self.order >= order - MARGIN and self.low >= order - 2 * MARGIN

    def refutes(self, order: float) -> bool:
        return self.high < order - MARGIN


def claim(integrator: Integrator, additive: bool) -> float | None:
    """What holds for any noise holds for additive noise too."""
    if additive and integrator.additive_weak_order is not None:
        return integrator.additive_weak_order
    return integrator.weak_order


def check(integrator: Integrator, name: str, case: Case, additive: bool) -> Finding:
    """An order may show late, so a scheme that falls short may prove it at shorter steps."""
    order, found = positive(claim(integrator, additive), "A weak order"), None
    with contextlib.suppress(BlowUpError):
        found = _estimate(integrator, case, order, ROUNDS)
    if found is None or found.refutes(order):
        finer = dataclasses.replace(case, steps=8 * case.steps)
        again = _estimate(integrator, finer, order, 1)
        if found is None or again.shows(order):
            found, case = again, finer
    name, expected = f"weak order, {name}", f"order {order:g} (at least {order - MARGIN:.2f})"
    if found.low == np.inf:
        return Finding(name, True, expected, "no bias beyond rounding")
    measured = f"{found.order:.2f} (from {found.low:.2f} to {found.high:.2f}) at dt = {case.dt:.2g}"
    if not found.refutes(order) and found.low < order - 3 * MARGIN:
        return skipped(name, f"the bias is too small beside the scatter to tell: {measured}")
    return Finding(name, not found.refutes(order), expected, measured)


def _estimate(integrator: Integrator, case: Case, order: float, rounds: int) -> Estimate:
    cases = [dataclasses.replace(case, steps=case.steps // RATIO), case]
    pilot = cases[0].final(integrator, 1)
    centre, sizes = pilot.mean(axis=1, keepdims=True), case.sizes(pilot)
    scale = np.maximum(case.sizes(pilot - centre), 1e-6 * sizes)

    def change(case: Case, number: int) -> np.ndarray:
        """That of the first two moments at each node, for each group of a round's paths."""
        paths, total = range(number * case.paths, (number + 1) * case.paths), np.zeros(())
        for one in (case, dataclasses.replace(case, given=functools.partial(_reversed, case))):
            for factor, weight in [(2, 0.5), (1, -0.5)]:
                z = (one.final(integrator, factor, paths) - centre) / scale
                total = total + weight * np.array([z, z**2 / 2])
        return total.reshape(2 * len(pilot), GROUPS, -1).mean(axis=2)

    done = list[list[np.ndarray]]()
    while True:
        done += [[change(one, n) for one in cases] for n in range(len(done), 2 * len(done) or 1)]
        coarse, fine = np.concatenate(done, axis=2)
        if np.abs(fine * np.tile(scale / sizes, (2, 1))).max() < ROUNDING:
            return Estimate(np.inf, np.inf, np.inf)
        found = _fitted(coarse, fine)
        if found.shows(order) or found.refutes(order) or len(done) >= rounds:
            return found


def _fitted(coarse: np.ndarray, fine: np.ndarray) -> Estimate:
    """The orders p at which |coarse| − RATIO^p |fine| is zero within its error (Fieller)."""
    (a, da), (b, db) = _size(coarse), _size(fine)
    sigmas = (a - RATIO**ORDERS * b) / np.hypot(da + 1e-300, RATIO**ORDERS * db)
    last = (ORDERS[sigmas >= bound].max(initial=ORDERS[0]) for bound in (0, SIGMAS, -SIGMAS))
    return Estimate(*map(float, last))


def _size(groups: np.ndarray) -> tuple[float, float]:
    """The norm of the rows' expectations, without the share of the scatter, and its error."""
    count = groups.shape[1]
    square = np.sum(groups.mean(axis=1) ** 2 - groups.var(axis=1, ddof=1) / count)
    weights = np.random.default_rng(SEED).multinomial(count, np.full(count, 1 / count), 200) / count
    error = np.sum((groups @ weights.T) ** 2, axis=0).std()
    size = np.sqrt(max(square, 0))
    return size, np.sqrt(size**2 + error) - size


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
