"""The written-out products of small transforms, against NumPy's."""

import numpy as np
import pytest
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx._discretization.spectral.axis_modes import AxisModes, AxisPoints
from sepdes_fenicsx._discretization.spectral.mirrored_product import _symmetry, mirrored_product


@pytest.mark.slow
@pytest.mark.parametrize(
    "axis, line, order, is_mirrored",
    [
        (AxisModes(1.0, 8), AxisPoints(8), 0, True),
        (AxisModes(2.0, 7), AxisPoints(12), 1, True),
        (AxisModes(1.0, 6), AxisPoints(6, 0.5), 1, True),
        (AxisModes(1.0, 1), AxisPoints(1), 0, True),
        (AxisModes(1.0, 5, (True, True)), AxisPoints(9, is_gaussian=True), 0, True),
        (AxisModes(1.0, 6, (False, False)), AxisPoints(6), 0, True),
        (AxisModes(1.0, 6, (True, False)), AxisPoints(6), 0, False),
    ],
)
def test_products_with_blocks_and_stacks(axis, line, order, is_mirrored):
    modes, rng = axis.at(axis.points(line)[0], order), np.random.default_rng(1)
    assert bool(_symmetry(modes)) == is_mirrored
    for matrix, to_points in (modes, True), (modes.T, False):
        product = mirrored_product(matrix, to_points)
        for stack, width in [((), 3), ((), 16), ((), 19), ((3,), 21)]:
            x = rng.standard_normal((*stack, matrix.shape[1], width))
            np.testing.assert_allclose(product(x), matrix @ x, atol=1e-13 * abs(matrix).max())


@pytest.mark.slow
@pytest.mark.parametrize("paths", [1, 16])
def test_a_term_need_not_be_finite_at_a_dirichlet_wall(paths):
    """The drift is −u, but 0/0 at both walls."""

    def sine(x):
        return ufl.sin(np.pi * x[0])

    problem = sx.Problem(
        sx.box(1.0, 16),
        diffusivity=0.1,
        drift=lambda u: -u * ufl.exp(ufl.ln(u)) / u,
        noise=None,
        initial=sine,
        boundary=sx.Dirichlet(0.0),
    )
    sim = sx.Simulation(problem, 0.001, integrator="etd-rk2", discretization="spectral", threads=1)
    stats = sim.ensemble(0.01, paths, seed=1, check=False)
    assert stats.mean.x.array.max() == pytest.approx(np.exp(-0.01 * (1 + 0.1 * np.pi**2)), 1e-7)
