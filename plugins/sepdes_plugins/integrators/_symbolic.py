"""Pieces of the schemes' formulas at one point, in UFL."""

import math
from collections.abc import Sequence

import ufl
from ufl.classes import Zero
from ufl.core.expr import Expr


def number_or_zero(value: Expr) -> Expr:
    return ufl.conditional(ufl.lt(abs(value), math.inf), value, 0)


def matched_factor(start: Expr, end: Expr, dW: Expr, hc: Expr) -> Expr:
    """A factor ≥ 0 with the mean and variance of 1 + ∫ γ dW, where γ goes from `start` to `end`.

    It is the square of a normal, or for large variances an exponential with an atom at 0, as in
    Andersen's QE scheme for the Heston model. A lognormal would owe its mean to rare events.
    """
    variance = _shared(hc * (start**2 + end**2) / 2)
    z = _shared(ufl.sign(start + end) * dW / ufl.sqrt(hc))
    r = ufl.sqrt(1 - variance / 2)
    quadratic = (ufl.sqrt(r) + ufl.sqrt(variance / (2 + 2 * r)) * z) ** 2
    alive, tail = 2 / (1 + variance), ufl.max_value((1 - ufl.erf(z / 2**0.5)) / 2, 1e-17)
    exponential = ufl.conditional(tail < alive, ufl.ln(alive / tail) / alive, 0)
    return ufl.conditional(variance > 0, ufl.conditional(variance < 1.5, quadratic, exponential), 1)


def implicit_change(us: Sequence[Expr], fs: Sequence[Expr], dt: float) -> list[Expr]:
    """h (I − h ∂ᵤf)⁻¹ f, by Gaussian elimination, whose pivots are free of the species' units."""
    n = len(us)
    columns = [_column(j, us, fs, dt) for j in range(n)]
    rows = [[int(i == j) - dt * columns[j][i] for j in range(n)] + [dt * fs[i]] for i in range(n)]
    for k in range(n):
        # A pivot below ½ is growth that the step does not resolve, and must not reverse it.
        rows[k] = [_shared(entry / ufl.max_value(rows[k][k], 0.5)) for entry in rows[k]]
        for i in set(range(n)) - {k}:
            rows[i] = [_shared(a - rows[i][k] * b) for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[n] for row in rows]


def _column(j: int, us: Sequence[Expr], fs: Sequence[Expr], dt: float) -> list[Expr]:
    """∂f/∂u_j, less the slopes that say nothing of the step, as that of √u at or near 0."""
    u = us[j]
    slopes = [_slope(f, u) for f in fs]
    move = dt * fs[j] / (1 + dt * abs(slopes[j]))
    for i, (f, slope) in enumerate(zip(fs, slopes, strict=True)):
        if i != j and u in ufl.algorithms.extract_coefficients(slope):
            change = abs(ufl.replace(f, {u: u + move}) - f) + 1e-12 * abs(f)
            slopes[i] = ufl.conditional(abs(slope * move) > 10 * change, 0, slope)
    return slopes


def _slope(f: Expr, u: Expr) -> Expr:
    if u not in ufl.algorithms.extract_coefficients(f):
        return Zero()
    return number_or_zero(ufl.algorithms.expand_derivatives(ufl.diff(f, u)))


def _shared(entry: Expr) -> Expr:
    """UFL walks a variable once, however often it is used."""
    return entry if isinstance(entry, Zero) else ufl.variable(entry)
