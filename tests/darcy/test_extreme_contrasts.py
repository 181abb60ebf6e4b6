"""Where rounding spoils a flow, `darcy` says so."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sepdes_fenicsx as sx

HEADS = {"left": 1.0, "right": 0.0}


def permeability(domain, is_permeable, contrast):
    k = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where(is_permeable(x), contrast, 1.0))
    return k


@pytest.mark.filterwarnings("ignore:Rounding may spoil")
@pytest.mark.parametrize("contrast", [1e10, 1e14, 1e16, 1e20])
def test_a_flow_through_random_cells_balances_or_raises(contrast):
    domain, rng = sx.box((1.0, 1.0), 20), np.random.default_rng(0)
    k = permeability(domain, lambda x: rng.random(x.shape[1]) > 0.5, contrast)
    try:
        q = sx.darcy(domain, k, HEADS)
    except sx.ToleranceError as error:
        assert contrast > 1e12 and "contrast" in str(error)
        return
    w = ufl.TestFunction(k.function_space)
    balance = fem.assemble_vector(fem.form(ufl.div(q) * w * ufl.dx)).array
    assert np.abs(balance).max() < 1e-6 * np.abs(q.x.array).max()


def test_rounding_that_drowns_the_leak_through_a_barrier_gives_a_warning(recwarn):
    def flow(contrast):
        domain = sx.box((1.0, 1.0), 10)
        return sx.darcy(
            domain, permeability(domain, lambda x: abs(x[0] - 0.5) > 0.1, contrast), HEADS
        )

    np.testing.assert_allclose(flow(1e11).x.array, flow(1e6).x.array, atol=1e-3)
    assert not recwarn
    with pytest.warns(sx.AccuracyWarning, match="most permeable cells"):
        flow(1e16)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0.0, 0.1, 1e5 / 3])
def test_water_that_stands_still_is_no_cause_for_alarm(level):
    domain = sx.box((1.0, 1.0), 7)
    k = permeability(domain, lambda x: x[1] > 0.4, 1e4)
    q = sx.darcy(domain, k, {"left": level, "top": level})
    assert np.abs(q.x.array).max() <= 1e-20 * level


@pytest.mark.filterwarnings("error")
def test_still_water_at_great_depth_is_no_cause_for_alarm():
    domain = sx.box((1e4, 1.0), 16)
    k = permeability(domain, lambda x: np.sin(9 * x[1]) > 0, 1e9)
    q = sx.darcy(domain, k, {"left": 1e7 / 3, "right": 1e7 / 3})
    assert np.abs(q.x.array).max() < 1e-14 * 1e9 * 1e7 / 1e4  # What rounding of the level drives.


@pytest.mark.filterwarnings("error")
def test_layers_in_a_graded_column_give_the_harmonic_mean():
    domain = sx.box(1.0, 300)
    k = permeability(domain, lambda x: x[0] < 0.5, 1e6)
    domain.mesh.geometry.x[:, 0] **= 4
    q = sx.darcy(domain.mesh, k, {(lambda x: x[0] <= 0): 1.0, (lambda x: x[0] >= 1): 0.0})
    np.testing.assert_allclose(q.x.array, 1 / (15 / 16 + 1e-6 / 16), rtol=1e-9)
