"""Checks of an integrator, on equations with known solutions."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from .._contracts import Integrator
from .._errors import positive
from . import _reference_equations, _replay_check, _step_contract, _strong_order, _weak_order
from ._findings import Check, Finding, agreement, skipped
from ._reference_problem import ReferenceProblem

STEPS, PATHS = 256, 512
# An order may show late, as with taming by √dt. Errors that fall too slowly get shorter steps.
RESOLUTIONS = ((STEPS, PATHS), (8 * STEPS, PATHS // 2))


def checks(integrator: Integrator) -> Iterator[Check]:
    for name, case, claim in [
        ("additive noise", _reference_equations.additive, "additive_order"),
        ("geometric noise", _reference_equations.geometric, "order"),
        ("nonlinear noise", _reference_equations.nonlinear, "order"),
        ("terms that change in time", _reference_equations.time_dependent, "order"),
        ("shared and independent noise", _reference_equations.system, "order"),
        ("moving boundary data", _reference_equations.moving_boundary, "order"),
    ]:
        yield name, functools.partial(_convergence, integrator, name, case, claim)
    for name, additive in [("additive noise", True), ("multiplicative noise", False)]:
        if _weak_order.claimed_order(integrator, additive) is not None:
            yield (
                f"weak order, {name}",
                functools.partial(_check_weak_order, integrator, name, additive),
            )
    yield "steady boundary data", functools.partial(_steady, integrator)
    yield from _step_contract.checks(
        integrator,
        functools.partial(_reference_equations.time_dependent, STEPS, PATHS),
        functools.partial(_reference_equations.nonlinear, STEPS, PATHS),
    )
    if integrator.replayable:
        yield "replay", functools.partial(_replay_check.check, integrator)


def _convergence(
    integrator: Integrator, name: str, equation: Callable[[int, int], ReferenceProblem], claim: str
) -> Iterator[Finding]:
    if equation is _reference_equations.additive and "vanishing-noise" in integrator.needs:
        yield skipped(name, "the scheme needs b(0) = 0")
        return
    order = positive(getattr(integrator, claim), claim)
    for steps, paths in RESOLUTIONS:
        case = equation(steps, paths)
        assert case.exact is not None
        finals = np.array([case.final(integrator, factor) for factor in _strong_order.COARSENINGS])
        errors = (finals - case.exact) / _strong_order.rms(case.exact)
        findings = list(_strong_order.check(name, case, errors, order))
        if not (
            _strong_order.is_converging(errors) and any(finding.failed for finding in findings)
        ):
            break
    yield from findings


def _check_weak_order(integrator: Integrator, name: str, additive: bool) -> Iterator[Finding]:
    if additive and "vanishing-noise" in integrator.needs:
        yield skipped(f"weak order, {name}", "the scheme needs b(0) = 0")
    else:
        yield _weak_order.check(integrator, name, _reference_equations.nonstiff(additive), additive)


def _steady(integrator: Integrator) -> Iterator[Finding]:
    case = _reference_equations.steady()
    assert case.exact is not None
    claim = "a steady state to stay (pointwise terms are increments: add them to u)"
    yield agreement("steady boundary data", claim, case.final(integrator, 1), case.exact, 1e-6)
