"""Warns of steps that are too long for a process which does not simply add to the equation.

A step takes the process's mean, which tends to 0 as the step outgrows the correlation time. Half
steps then lose the same effects, such as the mean of η² or of ηu, so pilot paths would not tell.
"""

import math

from ufl import classes as uc

from .._discretization import DiscreteModel
from .._errors import AccuracyWarning
from .._parallel import warn
from .._problem import (
    Dependence,
    Expr,
    NonlocalValue,
    NumpyData,
    Parameter,
    depends,
    expressions_in,
)
from .._stepping import TimeGrid

LONGEST = 2  # In correlation times. Up to here, half steps show over 3/4 of what η² loses.
_LINEAR = uc.Sum | uc.Indexed | uc.IndexSum | uc.ComponentTensor | uc.ListTensor | uc.Grad
_BILINEAR = uc.Product | uc.Inner | uc.Dot | uc.Outer


def longest_step(model: DiscreteModel) -> float:
    """The longest step whose error pilot paths can judge."""
    return LONGEST * min(_correlation_times(model).values(), default=math.inf)


def check_process_steps(model: DiscreteModel, grid: TimeGrid, steps: int) -> None:
    dt = max(piece.dt for piece in grid.pieces if piece.first < max(steps, 1))
    for name, tau in _correlation_times(model).items():
        message = (
            f"The step dt = {dt:g} is too long for the parameter {name!r}, whose correlation_time "
            f"is {tau:g}. A step takes its mean, and so loses most of its effect in a nonlinear "
            f"function, or as a factor of the solution or the noise. Use dt = {tau / 10:g} or "
            "less, leave dt out to have the steps chosen, or model so fast a change by noise=."
        )
        is_too_long = dt > LONGEST * tau * (1 + 1e-9)
        warn(model.unknowns.comm, message if is_too_long else None, AccuracyWarning)


def _correlation_times(model: DiscreteModel) -> dict[str, float]:
    """Those of the processes whose mean over a step is not all that counts."""
    return {
        p.name: p.process.correlation_time
        for p in model.equations.parameters
        if p.process and not _enters_linearly(p, model)
    }


def _enters_linearly(parameter: Parameter, model: DiscreteModel) -> bool:
    equations, dependence = model.equations, model.dependences.equation
    changing = [e.u for e in equations.species] + [*dependence.species]
    changing += [s for p in equations.parameters if p.process for s in (p.symbol, p.in_terms)]

    def holds(node: Expr, symbols: list[Expr]) -> bool:
        computed_from = Dependence([node]).parameters
        return any(depends(node, s) or s in computed_from for s in symbols)

    def is_linear(node: Expr) -> bool:
        # The integrand of a nonlocal term is among the data itself.
        if node in own or isinstance(node, NonlocalValue) or not holds(node, own):
            return True
        if isinstance(node, _LINEAR):
            return all(map(is_linear, node.ufl_operands))
        if isinstance(node, uc.Conditional):
            condition, *branches = node.ufl_operands
            return not holds(condition, changing) and all(map(is_linear, branches))
        if isinstance(node, _BILINEAR | uc.Division):
            a, b = node.ufl_operands
            if isinstance(node, _BILINEAR) and holds(b, own):
                a, b = b, a
            return is_linear(a) and not holds(b, changing)
        return False

    own = [parameter.symbol, parameter.in_terms]
    opaque = [datum for datum in dependence.data if isinstance(datum, NumpyData)]
    opaque += [b for e in equations.species for b in e.noise_expressions]
    if any(holds(e, own) for datum in opaque for e in expressions_in(datum)):
        return False
    return all(is_linear(e) for datum in dependence.data for e in expressions_in(datum))
