"""Checks of an integrator on its author's own problem, whose solution is not known."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from .. import _registry
from .._contracts import Integrator, Step, System
from .._discretization import discretize
from .._errors import BlowUpError, ToleranceError, positive
from .._linalg import Block
from .._problem import Problem, depends
from .._stepping import BlockStepper
from . import _step_contract, _strong_order, _weak_order
from ._findings import SEED, Check, Finding
from ._reference_problem import ReferenceProblem
from ._strong_order import COARSENINGS, rms

NAME = "the given problem"
RESOLUTIONS = ((256, 128), (2048, 64))  # The most steps of the scheme, and the paths.
LEVELS = (16, *COARSENINGS)
REFINEMENT = 4  # The reference takes so many times more steps.
INCONCLUSIVE_ERROR = 0.03  # A relative error so large could hide a wrong limit.
SAFETY = 1.5  # On an error that is extrapolated from its change with the step.


class ReferenceIntegrator(Integrator):
    """Exponential Heun, with Milstein's term where the noise is pointwise."""

    stratonovich_noise = True

    def bind(self, system: System, dt: float) -> Step:
        propagate = system.exponential(dt)
        try:
            noise = system.pointwise(lambda b, b_db, dW, c: b * dW + b_db * (dW**2 - dt * c) / 2)
        except ValueError:
            noise = _by_differences(system, dt)

        def step(t: float, u: Block, dW: Block) -> Block:
            F, G = dt * system.drift(t, u), noise(t, u, dW)
            return propagate(u, F + G, dt * system.drift(t + dt, propagate(u, F + G)) - F)

        return step


def _by_differences(system: System, dt: float) -> Step:
    """The noise term, with a difference for Milstein's term in Stratonovich's sense."""
    half = system.pointwise(lambda b, dW, correction: 0 if correction is None else b * dW / 2)
    mean = system.pointwise(lambda correction: 0 if correction is None else dt * correction)

    def noise(t: float, u: Block, dW: Block) -> Block:
        G = system.noise(t, u, dW)
        return G + half(t, u + G, dW) - half(t, u, dW) - mean(t, u)

    return noise


class UserProblemChecks:
    """The checks of an integrator on a problem that the user gives.

    The order comes from the scheme's changes with the step, and only the limit from
    `ReferenceIntegrator`. So the reference need not be of as high an order as the scheme.
    """

    def __init__(self, integrator: Integrator, problem: Problem, T: float) -> None:
        model, backend = discretize(problem), _registry.create("backend", "auto", {"tol": 1e-11})
        if model.unknowns.comm.size > 1:
            raise ValueError("The checks run on one rank. Build the mesh on MPI.COMM_SELF.")
        self._integrator = integrator
        self._case = ReferenceProblem(model, positive(T, "T"), *RESOLUTIONS[0], backend=backend)
        scheme = self._case.start(integrator, 1, range(1)).scheme
        self._radius = BlockStepper(scheme, SEED, range(1)).system.spectral_radius()
        species = model.equations.species
        terms = [b for e in species for b in e.noise_expressions]
        constant = not any(depends(b, e.u) for b in terms for e in species)
        self._additive = constant and bool(model.equations.noises)

    def checks(self) -> Iterator[Check]:
        yield NAME, self._convergence
        if _weak_order.claimed_order(self._integrator, self._additive) is not None:
            yield f"weak order, {NAME}", self._check_weak_order
        # They take the steps at which the scheme was judged, since longer ones may be unstable.
        yield from _step_contract.checks(self._integrator, lambda: self._case, lambda: self._case)

    def _convergence(self) -> list[Finding]:
        with contextlib.suppress(BlowUpError, ToleranceError):
            found, conclusive = self._compare(*RESOLUTIONS[0])
            if conclusive:
                return found
        return self._compare(*RESOLUTIONS[1])[0]

    def _compare(self, steps: int, paths: int) -> tuple[list[Finding], bool]:
        """The findings, and whether shorter steps would leave them as they are."""
        claim = "additive_order" if self._additive else "order"
        order = positive(getattr(self._integrator, claim), claim)
        paths = paths if self._case.model.equations.random else 2
        case = self._case = dataclasses.replace(self._case, steps=steps, paths=paths)
        finals, (rough, reference) = self._finals(case), _references(case)
        scales = _error_scales(case, reference)
        changes, errors = np.diff(finals, axis=0) / scales, (finals - reference) / scales
        found = [_strong_order.check_order(NAME, changes, order)]

        # Stiffness hides an order until dt‖A‖ is about ½. If no try gets there, a shorter T does.
        if (
            found[0].failed
            and (stiffness := LEVELS[0] / RESOLUTIONS[1][0] * case.T * self._radius) > 1
        ):
            short = dataclasses.replace(case, T=case.T * steps / RESOLUTIONS[1][0] / stiffness / 2)
            early = np.diff(ends := self._finals(short), axis=0) / _error_scales(short, ends[-1])
            found = [_strong_order.check_order(self._name(short), early, order)]

        # Extrapolate both errors from their last changes. The reference has order ½ or more.
        gain = np.clip(rms(changes[-2]) / max(rms(changes[-1]), 1e-300), 2**0.25, 2)
        remaining = [changes[-1] / (gain - 1), (rough - reference) / scales]
        found.append(
            _strong_order.check_limit(NAME, case, errors[-1], SAFETY * sum(map(rms, remaining)))
        )
        if case.model.increments.samplers:
            bias = 2 * SAFETY * sum(abs(error.mean()) for error in remaining)
            found.append(_strong_order.check_mean(NAME, errors[-1], bias))
        if any(finding.failed for finding in found):
            return found, rms(changes[-1]) < rms(errors[-1]) / 10
        return found, rms(errors[-1]) < INCONCLUSIVE_ERROR

    def _finals(self, case: ReferenceProblem) -> np.ndarray:
        grid = dataclasses.replace(case, steps=REFINEMENT * case.steps)
        return np.array([grid.final(self._integrator, REFINEMENT * level) for level in LEVELS])

    def _check_weak_order(self) -> Iterator[Finding]:
        """Checks at steps as long as the drift and A allow, since those show a weak order best."""
        T, dt = self._case.T, 4 * self._case.dt
        dt = min(dt, 0.5 / self._radius) if self._radius else dt
        steps = 64 if dt > T / 128 else 128
        case = dataclasses.replace(self._case, T=min(T, steps * dt), steps=steps, paths=128)
        yield _weak_order.check(self._integrator, self._name(case), case, self._additive)

    def _name(self, case: ReferenceProblem) -> str:
        return NAME if case.T == self._case.T else f"{NAME} until t = {case.T:.2g}"


def _error_scales(case: ReferenceProblem, final: Block) -> np.ndarray:
    """What each species' errors are measured against: its size, or 100 times its change if less.

    Otherwise any error on a large constant background would pass for rounding.
    """
    earlier = dataclasses.replace(case, T=case.T / np.pi).final(ReferenceIntegrator(), 1, range(1))
    whole, gaps = case.scales(final), case.model.unknowns.split(final - earlier)
    change = np.repeat([rms(gap) for gap in gaps], case.model.unknowns.nodes.count)[:, None]
    return np.clip(100 * change, 1e-4 * whole, whole)


def _references(case: ReferenceProblem) -> list[Block]:
    """The reference solutions at the case's shortest step, and at a finer one."""
    grid = dataclasses.replace(case, steps=REFINEMENT * case.steps)
    try:
        return [grid.final(ReferenceIntegrator(), factor) for factor in (REFINEMENT, 1)]
    except BlowUpError as error:
        if case.steps < RESOLUTIONS[-1][0]:
            raise
        raise ValueError(
            "The kit's own reference, which is explicit in the drift, blew up at dt = "
            f"{case.dt:.2g}. Give a shorter T, or a drift that is less stiff."
        ) from error
