"""Ornstein–Uhlenbeck parameters in boundary data that must cancel, jump or be held."""

import numpy as np
import pytest
import ufl

import sepdes_fenicsx as sx

from .test_processes import FIELD, MASS, UNIFORM, integrated, observed, problem

pytestmark = pytest.mark.slow
WIND = {"boundary": sx.Robin(lambda eta: ufl.exp(eta), lambda eta: ufl.exp(eta) * 293)}
RIVER = {
    "velocity": lambda eta: ufl.exp(eta),
    "boundary": {"left": sx.TotalFlux(lambda eta: ufl.exp(eta) * 293)},
}


@pytest.mark.parametrize(
    ("process", "given", "settings"),
    [
        (UNIFORM, WIND, {"integrator": "setdm0"}),
        (FIELD, WIND, {"discretization": "fv"}),
        (UNIFORM, RIVER, {"integrator": "setdm0", "discretization": "upwind"}),
    ],
)
def test_an_exchange_that_varies_keeps_the_value_of_the_surroundings(process, given, settings):
    wall = problem(process, diffusivity=1.0, initial=293.0, **given)
    assert observed(wall, 0.25, 0.5, **settings)[1] == pytest.approx(293, rel=1e-5)


def window(x):
    return ufl.conditional(x[1] > 0.5, 2, 0)


@pytest.mark.parametrize(
    ("g", "discretization"),
    [
        (lambda eta, x: (1 + eta) * window(x), "fem"),
        (lambda eta, x, t: ufl.conditional(x[1] > 0.5, 2 * eta, 4 * t), "fem"),
        (lambda eta, x: 1 + eta / (2 - x[0]), "fv"),
    ],
)
def test_a_factor_of_x_is_integrated_over_the_boundary(g, discretization):
    square = sx.box((1, 1), 4, cell_type="quadrilateral")
    heated = problem(domain=square, diffusivity=1.0, boundary={"right": sx.Neumann(g)})
    [mass] = observed(heated, 0.25, 1.0, observe=MASS, discretization=discretization)
    assert mass[:, -1] == pytest.approx(1 + observed(integrated(), 0.25, 1.0)[1][:, -1], abs=1e-4)


@pytest.mark.parametrize("settings", [{"degree": 2}, {"projection": "l2"}], ids=str)
def test_held_values_act_through_the_mass_matrix(settings):
    """Without diffusion, ∫ u v is constant for each test function v, here x or x²."""
    held = problem(boundary={"left": sx.Dirichlet(lambda eta: eta)})
    observe = {"moment": lambda u, x: u * x[0] ** settings.get("degree", 1) * ufl.dx}
    observe["end"] = sx.Probe(0.0)
    moment, end = observed(held, 0.25, 1.0, observe=observe, every=0.25, **settings)
    assert np.ptp(end, axis=1).min() > 0.1 and np.ptp(moment, axis=1).max() < 1e-12


def test_the_flux_through_a_held_process_is_warned_of():
    held = problem(diffusivity=1.0, boundary={"left": sx.Dirichlet(lambda eta: eta)})
    with pytest.warns(UserWarning, match="no value at an instant"):
        observed(held, 0.25, 0.25, observe={"out": sx.Flux("left")})


@pytest.mark.parametrize("process", [UNIFORM, FIELD], ids=["uniform", "field"])
def test_checks_do_not_take_the_process_for_zero(process):
    with pytest.warns(UserWarning, match="enters through a part of the boundary"):
        observed(problem(process, diffusivity=10.0, velocity=lambda eta: eta), 0.25, 0.25)
    additive = problem(process, noise="white", noise_coefficient=lambda eta: eta)
    with pytest.raises(ValueError, match=r"needs b\(0\) = 0"):
        sx.Simulation(additive, 0.1, integrator="positive-splitting")


@pytest.mark.parametrize("keyword", ["noise", "drift"])
def test_a_process_in_the_wrong_place_is_told_where_to_go(keyword):
    with pytest.raises(TypeError, match="declared as in parameters="):
        sx.Problem(sx.box(1.0, 4), **{keyword: UNIFORM})
