"""Checks of an integrator on its author's own problem, whose solution is not known."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from .. import _registry
from .._contracts import Integrator, Step, System
from .._discrete import discretize
from .._equation import Problem, depends
from .._errors import BlowUpError, ToleranceError, positive
from .._linalg import Block
from . import _strong, _structure, _weak
from ._case import Case
from ._findings import Check, Finding
from ._strong import COARSENINGS, size

NAME = "the given problem"
TRIES = ((256, 128), (2048, 64))  # The most steps of the scheme, and the paths.
FINER = 4  # The reference takes so many times more steps.
SAFETY = 1.5  # On an error that is extrapolated from its change with the step.


class Reference(Integrator):
    """Exponential Heun, with Milstein's term where the noise is pointwise."""

    def bind(self, system: System, dt: float) -> Step:
        propagate, noise = system.exponential(dt), system.noise
        with contextlib.suppress(ValueError):
            noise = system.pointwise(lambda b, b_db, dW, c: b * dW + b_db * (dW**2 - dt * c) / 2)

        def step(t: float, u: Block, dW: Block) -> Block:
            F, G = dt * system.drift(t, u), noise(t, u, dW)
            return propagate(u, F + G, dt * system.drift(t + dt, propagate(u, F + G)) - F)

        return step


class OwnProblem:
    """The order comes from the scheme's changes with the step, and the limit from `Reference`.

    So the reference need not be of as high an order as the scheme.
    """

    def __init__(self, integrator: Integrator, problem: Problem, T: float) -> None:
        model, backend = discretize(problem), _registry.create("backend", "auto", {"tol": 1e-11})
        if model.unknowns.comm.size > 1:
            raise ValueError("The checks run on one rank. Build the mesh on MPI.COMM_SELF.")
        self._integrator = integrator
        self._case = Case(model, positive(T, "T"), *TRIES[0], backend=backend)
        self._radius = self._case.start(integrator, 1, range(1)).system.spectral_radius()
        species = model.equations.species
        terms = [b for e in species for b in (e.noise_coefficient, e.noise_flux) if b is not None]
        constant = not any(depends(b, e.u) for b in terms for e in species)
        self._additive = constant and bool(model.equations.noises)

    def checks(self) -> Iterator[Check]:
        yield NAME, self._convergence
        if _weak.claim(self._integrator, self._additive) is not None:
            yield f"weak order, {NAME}", self._weak_order
        # They take the steps at which the scheme was judged, since longer ones may be unstable.
        yield from _structure.checks(self._integrator, lambda: self._case, lambda: self._case)

    def _convergence(self) -> list[Finding]:
        claim = "additive_order" if self._additive else "order"
        order = positive(getattr(self._integrator, claim), claim)
        with contextlib.suppress(BlowUpError, ToleranceError):
            found, hopeful = self._judged(order, *TRIES[0])
            if not (hopeful and any(finding.failed for finding in found)):
                return found
        first, *others = self._judged(order, *TRIES[1])[0]
        return [self._explained(first, self._case.dt), *others]

    def _judged(self, order: float, steps: int, paths: int) -> tuple[list[Finding], bool]:
        """The findings, and whether shorter steps may give better ones."""
        paths = paths if self._case.model.equations.random else 2
        case = self._case = dataclasses.replace(self._case, steps=steps, paths=paths)
        grid = dataclasses.replace(case, steps=FINER * steps)
        finals = np.array([grid.final(self._integrator, FINER * k) for k in (16, *COARSENINGS)])
        try:
            rough, reference = (grid.final(Reference(), factor) for factor in (FINER, 1))
        except BlowUpError as error:
            if steps < TRIES[-1][0]:
                raise
            raise ValueError(
                f"The kit's own reference, which is explicit in the drift, blew up at dt = "
                f"{grid.dt * FINER:.2g}. Give a shorter T, or a drift that is less stiff."
            ) from error
        sizes = case.sizes(reference)
        changes, errors = -np.diff(finals, axis=0) / sizes, (finals - reference) / sizes
        # What is left of each one's error, from its last change. The reference has order ½ or more.
        left = [changes[-1] / (2 ** min(order, 1) - 1), (rough - reference) / sizes]
        found = [
            _strong.fitted_order(NAME, changes, order),
            _strong.limit(NAME, case, errors[-1], SAFETY * sum(map(size, left))),
        ]
        if case.model.increments.samplers:
            bias = 2 * SAFETY * sum(abs(one.mean()) for one in left)
            found.append(_strong.mean(NAME, errors[-1], bias))
        return found, _strong.falling(errors) or size(changes[-1]) > size(errors[-1]) / 10

    def _weak_order(self) -> Iterator[Finding]:
        steps = int(np.clip(2 ** np.ceil(np.log2(2 * self._radius * self._case.T + 1)), 64, 512))
        case = dataclasses.replace(self._case, steps=steps, paths=128)
        finding = _weak.check(self._integrator, NAME, case, self._additive)
        yield self._explained(finding, case.dt)

    def _explained(self, finding: Finding, dt: float) -> Finding:
        if not finding.failed or dt * self._radius < 1:
            return finding
        remark = (
            f". But dt‖A‖ is still {dt * self._radius:.2g} or more, where stiffness can hide an "
            "order: try a coarser mesh or a shorter T"
        )
        return dataclasses.replace(finding, measured=finding.measured + remark)
