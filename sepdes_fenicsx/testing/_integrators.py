"""Checks of an integrator, on the kit's equations."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from .._contracts import Integrator
from .._errors import positive
from . import _equations, _strong, _structure, _weak
from ._case import Case
from ._findings import Check, Finding, agreement, skipped

STEPS, PATHS = 256, 512
# An order may show late, as with taming by √dt. Errors that fall too slowly get shorter steps.
TRIES = ((STEPS, PATHS), (8 * STEPS, PATHS // 2))


def checks(integrator: Integrator) -> Iterator[Check]:
    for name, case, claim in [
        ("additive noise", _equations.additive, "additive_order"),
        ("geometric noise", _equations.geometric, "order"),
        ("nonlinear noise", _equations.nonlinear, "order"),
        ("terms that change in time", _equations.timed, "order"),
        ("shared and independent noise", _equations.system, "order"),
        ("moving boundary data", _equations.moving_boundary, "order"),
    ]:
        yield name, functools.partial(_convergence, integrator, name, case, claim)
    for name, additive in [("additive noise", True), ("multiplicative noise", False)]:
        if _weak.claim(integrator, additive) is not None:
            yield f"weak order, {name}", functools.partial(_weak_order, integrator, name, additive)
    yield "steady boundary data", functools.partial(_steady, integrator)
    yield from _structure.checks(
        integrator,
        functools.partial(_equations.timed, STEPS, PATHS),
        functools.partial(_equations.nonlinear, STEPS, PATHS),
    )


def _convergence(
    integrator: Integrator, name: str, equation: Callable[[int, int], Case], claim: str
) -> Iterator[Finding]:
    if equation is _equations.additive and "vanishing-noise" in integrator.needs:
        yield skipped(name, "the scheme needs b(0) = 0")
        return
    order = positive(getattr(integrator, claim), claim)
    for steps, paths in TRIES:
        case = equation(steps, paths)
        assert case.exact is not None
        finals = np.array([case.final(integrator, factor) for factor in _strong.COARSENINGS])
        errors = (finals - case.exact) / _strong.size(case.exact)
        found = list(_strong.judged(name, case, errors, order))
        if not (_strong.falling(errors) and any(finding.failed for finding in found)):
            break
    yield from found


def _weak_order(integrator: Integrator, name: str, additive: bool) -> Iterator[Finding]:
    if additive and "vanishing-noise" in integrator.needs:
        yield skipped(f"weak order, {name}", "the scheme needs b(0) = 0")
    else:
        yield _weak.check(integrator, name, _equations.mild(additive), additive)


def _steady(integrator: Integrator) -> Iterator[Finding]:
    case = _equations.steady()
    assert case.exact is not None
    claim = "a steady state to stay (pointwise terms are increments: add them to u)"
    yield agreement("steady boundary data", claim, case.final(integrator, 1), case.exact, 1e-6)
