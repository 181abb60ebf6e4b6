"""Growing modes magnify an early error, even where they are too faint to show in the solution."""

import math

import numpy as np

import sepdes_fenicsx as sx

from ._arnoldi import largest_norm

TRIAL_TOL = 1e-4
FINEST_TOL = 1e-13


def bounded_range(operator: sx.Operator, dt: float) -> np.ndarray:
    """The numerical range of dt·A, unless a step is sure to overflow."""
    z = operator.numerical_range(dt)
    if operator.symmetric and z.real.max() > math.log(np.finfo(float).max):
        raise sx.ToleranceError(
            f"A mode grows by a factor of about exp({z.real.max():.3g}) in one step, which "
            "overflows. Use a smaller dt, and check the signs of the Robin coefficients."
        )
    return z


def trial_vector(operator: sx.Operator) -> sx.Block:
    """A vector with some of every mode."""
    return np.random.default_rng(operator.comm.rank).random((operator.rows, 1))


def tightened(tol: float, operator: sx.Operator, rough: sx.Propagator) -> float:
    """`tol` over the most that a step magnifies, by two power iterations with `rough`.

    The numerical range would not do: at an inflow it reaches far to the right though nothing grows.
    """
    v, gain = trial_vector(operator), 1.0
    for _ in range(2):
        v = rough(v / max(largest_norm(operator, [v])[0], 1e-300))
        gain = max(gain, largest_norm(operator, [v])[0])
    return max(tol / gain, FINEST_TOL)
