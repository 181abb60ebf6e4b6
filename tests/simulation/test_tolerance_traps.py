"""Problems on which a few pilot paths and their half steps can agree and still be wrong."""

import warnings

import numpy as np
import pytest
import scipy.special
import scipy.stats
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx._discretization import choose_moments
from sepdes_fenicsx._simulation.step_choice.search import StepSearch
from sepdes_fenicsx._stepping import TimeGrid

pytestmark = pytest.mark.slow
PROBE = {"u": sx.Probe(0.0)}
ENERGY = {"energy": lambda u: u**2 * ufl.dx}


def scalar_noise():
    return sx.noise("modes", functions=[1.0])


def ode(drift, **keywords):
    return sx.Problem(sx.box(1.0, 2), drift=drift, noise=None, **keywords)


def test_unstable_steps_between_the_frames_are_not_accepted():
    """Their huge values would make the errors at the frames look small."""
    problem = sx.Problem(
        sx.box(1.0, 8), diffusivity=0.01, drift=lambda u: -200 * u, noise=scalar_noise()
    )
    paths = 200
    result = sx.Simulation(problem, tol=0.05).ensemble(2, paths, seed=1, every=0.5, observe=PROBE)
    spreads = result.observables["u"][:, 1:].std(axis=0)
    assert spreads == pytest.approx([400**-0.5] * 4, rel=0.05 + 4 / np.sqrt(2 * paths))


def test_steps_follow_a_pulse_with_corners():
    problem = ode(lambda u, t: -100 * u * ufl.max_value(0, 1 - abs(t - 3.3) / 0.01), initial=1.0)
    result = sx.Simulation(problem).run(16, every=2)
    assert result.final.x.array == pytest.approx(np.exp(-1), rel=0.01)


def test_steps_follow_a_pulse_that_is_one_function_of_place_and_time():
    problem = ode(lambda x, t: ufl.exp(-(((t - 3.3) / 0.01) ** 2) - x[0] / 10))
    result = sx.Simulation(problem, discretization="lumped").run(16, every=2, observe=PROBE)
    assert result.observables["u"][-1] == pytest.approx(0.01 * np.sqrt(np.pi), rel=0.01)


@pytest.mark.parametrize("start", [3.3, [3.3, 7.3, 5.3]])
def test_steps_follow_a_pulse_that_the_call_moves(start):
    problem = ode(lambda t, start: 10 * (t > start) * (t < start + 0.1), parameters={"start": 1.0})
    asked = {"every": 2, "observe": PROBE, "parameters": {"start": start}}
    result = sx.Simulation(problem).ensemble(16, 3, seed=1, **asked)
    assert result.observables["u"][:, -1] == pytest.approx([1, 1, 1], rel=0.01)


def uncertain_rate():
    """On so many cells, there are only 16 pilot paths."""
    rate = {"k": scipy.stats.lognorm(1, scale=3)}
    return sx.Problem(sx.box(1.0, 256), parameters=rate, drift=lambda u, k: k * (1 - u), noise=None)


def test_chosen_steps_are_stable_for_a_rare_parameter():
    sim = sx.Simulation(uncertain_rate(), integrator="etd-rk2", discretization="lumped")
    result = sim.ensemble(4, 256, seed=1, every=1, observe=PROBE)
    exact = 1 - np.exp(-np.outer(result.parameters["k"], result.times))
    assert result.observables["u"] == pytest.approx(exact, abs=0.01)


def test_the_default_check_warns_only_if_a_path_of_the_call_is_unstable():
    sim = sx.Simulation(uncertain_rate(), 0.05, integrator="etd-rk2", discretization="lumped")
    with pytest.warns(sx.AccuracyWarning, match="the path with k = .* is unstable"):
        assert sim.ensemble(4, 256, seed=1).parameters["k"].max() > 2 / 0.05
    with warnings.catch_warnings(action="error"):
        assert sim.ensemble(4, 8, seed=1).parameters["k"].max() < 2 / 0.05


@pytest.mark.parametrize("path", [0, 200])
def test_the_unstable_path_may_be_any(path):
    sim = sx.Simulation(uncertain_rate(), 0.05, integrator="etd-rk2", discretization="lumped")
    rates = np.where(np.arange(256) == path, 50.0, 1.0)
    with pytest.warns(sx.AccuracyWarning, match="is too long"):
        sim.ensemble(4, 256, seed=1, parameters={"k": rates})


@pytest.mark.parametrize("dt", [None, 0.04])
def test_an_energy_that_transport_noise_conserves_is_no_obstacle(dt):
    problem = sx.Problem(
        sx.box(1.0, 16, periodic="x"),
        noise=scalar_noise(),
        noise_coefficient=lambda u: 0.1 * u.dx(0),
        calculus="stratonovich",
        initial=lambda x: ufl.sin(2 * ufl.pi * x[0]),
    )
    with warnings.catch_warnings(action="error"):
        result = sx.Simulation(problem, dt, integrator="heun").ensemble(
            1, 16, seed=1, observe=ENERGY
        )
    energy = result.observables["energy"]
    assert energy == pytest.approx(energy[0, 0], rel=0.01)


def test_a_random_rotation_gets_an_integrator_that_keeps_its_radius():
    species = {
        "a": sx.Species(noise=scalar_noise(), noise_coefficient=lambda b: -b / 2, initial=1.0),
        "b": sx.Species(shares_noise_with="a", noise_coefficient=lambda a: a / 2),
    }
    problem = sx.Problem(sx.box(1.0, 2), species=species, calculus="stratonovich")
    observe = {"square": lambda a, b: (a**2 + b**2) * ufl.dx}
    result = sx.Simulation(problem).ensemble(1, 16, seed=1, every=0.5, observe=observe)
    assert result.observables["square"] == pytest.approx(1, rel=0.001)


def test_a_probe_at_a_noisy_wall_keeps_its_spread_at_an_early_frame():
    """Later frames have far more variance, so the share that the steps omit is small on average."""
    cells, first, tol, paths = 32, 1.0, 0.01, 2
    wall = {"left": sx.Neumann(noise="white")}
    problem = sx.Problem(sx.box(1.0, cells), diffusivity=1.0, noise=None, boundary=wall)
    sim = sx.Simulation(problem, tol=tol, discretization="lumped")
    result = sim.ensemble(40, paths, seed=1, every=first, observe=PROBE)

    # The wall's response to an impulse there, and the part of it that 32 moments of a step carry.
    modes = np.arange(cells + 1)
    rates = (2 * cells * np.sin(np.pi * modes / (2 * cells))) ** 2
    weights = np.where(modes % cells, 2, 1)
    dt = TimeGrid.of(result.settings["dt"]).dt(0)
    x, w = np.polynomial.legendre.leggauss(500)
    response = np.exp(-np.outer(dt * (x + 1) / 2, rates)) @ weights
    moments = (w * response) @ np.polynomial.legendre.legvander(x, 31)
    omitted = dt / 2 * (w @ response**2 - moments**2 @ (np.arange(32) + 0.5))
    sums = (rates[:, None] + rates).clip(1e-9)
    variance = weights @ (-np.expm1(-sums * first) / sums) @ weights
    assert np.sqrt(1 - omitted / variance) == pytest.approx(1, abs=tol)


def white_noise(cells):
    return sx.Problem(sx.box(1.0, cells), diffusivity=1.0, noise="white", boundary=sx.Dirichlet(0))


@pytest.mark.filterwarnings("ignore:tol = 0.01 needs about")
@pytest.mark.parametrize("cells", [32, 64, 128])
def test_a_probe_beside_a_wall_keeps_its_spread_under_white_noise(cells):
    """It depends on the fastest modes, which hold too little of the variance to get moments."""
    sim = sx.Simulation(white_noise(cells), integrator="convolution", discretization="lumped")
    result = sim.ensemble(1, 2, seed=1, every=0.25, observe={"u": sx.Probe(1 / cells)})

    angles = np.pi * np.arange(1, cells) / cells
    rates, weights = (2 * cells * np.sin(angles / 2)) ** 2, np.sin(angles) ** 2
    grid = TimeGrid.of(result.settings["dt"])
    gains = {}  # The variance that the moments of one step give each mode.
    for dt in {piece.dt for piece in grid.pieces}:
        k = np.arange(choose_moments(sim._model, dt).moments)[:, None]
        terms = (2 * k + 1) * scipy.special.ive(k + 0.5, rates * dt / 2) ** 2
        gains[dt] = np.pi / rates * terms.sum(axis=0)
    variances = np.zeros(cells - 1)
    for dt in map(grid.dt, range(grid.nearest_index(1.0))):
        variances = np.exp(-2 * rates * dt) * variances + gains[dt]
    assert np.sqrt(weights @ variances / (weights @ (0.5 / rates))) == pytest.approx(1, abs=0.01)


def test_many_steps_for_omitted_moments_name_a_remedy_that_works():
    def steps(integrator):
        sim = sx.Simulation(
            white_noise(64), tol=0.03, integrator=integrator, discretization="lumped"
        )
        result = sim.run(1, seed=1, every=0.25, observe={"q": lambda u: u.dx(0) ** 2 * ufl.dx})
        return TimeGrid.of(result.settings["dt"]).nearest_index(1.0)

    with pytest.warns(UserWarning, match=r"sx.integrator\('convolution', moments=64\)"):
        many = steps("convolution")
    assert steps(sx.integrator("convolution", moments=64)) < many / 20


def test_a_trial_in_which_no_path_misses_its_passage_is_not_believed():
    """At 888 steps, a thousand paths show an error of over 20%, but the first 63 show only 5%."""
    sim = sx.Simulation(
        white_noise(64), tol=0.06, integrator="convolution", discretization="lumped"
    )
    observe = {"passage": sx.FirstPassage(sx.Probe(0.5), 0.7)}
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="only as √dt"):
        sim.run(1, seed=1, every=0.25, observe=observe)


def test_a_noisy_event_without_an_error_costs_the_fields_no_steps():
    """Its order is 1/2, and that of the running mean is the fields'."""
    noise = sx.noise("modes", functions=[0.01])
    problem = sx.Problem(sx.box(1.0, 2), drift=lambda u: 5 * u, initial=1.0, noise=noise)

    def steps(event):
        sim = sx.Simulation(problem, tol=0.01, integrator="setdm1")
        result = sim.ensemble(1.0, 16, seed=1, every=1.0, observe={"event": event})
        assert result.mean.x.array == pytest.approx(np.exp(5), rel=0.01)
        return TimeGrid.of(result.settings["dt"]).nearest_index(1.0)

    probe = sx.Probe(0.5)
    assert steps(sx.FirstPassage(probe, -1.0)) <= 1.2 * steps(sx.Running("mean", probe))


def test_a_local_refinement_that_fails_is_undone_for_all_integrators(monkeypatch):
    """Behind an inlet, old errors are washed out, so refining where they began does not help."""
    searches, trials, try_steps = set(), [], StepSearch.try_steps

    def logged(search):
        searches.add(search)
        local_plans = sum(other._even_plan is not None for other in searches)
        try_steps(search)
        trials.append((local_plans, search.has_undone_local_plan))

    monkeypatch.setattr(StepSearch, "try_steps", logged)
    # All integrators then make their first plans before any of those is tried.
    monkeypatch.setattr("sepdes_fenicsx._simulation.step_choice.search.RESERVE_WORK", 0)
    problem = sx.Problem(
        sx.box(200.0, 20),
        diffusivity=0.4,
        velocity=0.8,
        noise=sx.noise("modes", functions=[0.055]),
        noise_coefficient=lambda u: u,
        boundary={"left": sx.Inflow(lambda t: ufl.exp(-(((t - 30) / 15) ** 4)))},
    )
    sx.Simulation(problem, discretization="upwind").run(300.0, seed=1, every=5.0, progress=False)
    local_plans, has_undone = zip(*trials, strict=True)
    first = has_undone.index(True)
    assert local_plans[first] > 1 and local_plans[first + 1] == 0


def test_a_checkpoint_whose_steps_leave_no_room_is_named(tmp_path):
    """The error of the passage time arises within the first call's steps."""
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 4), drift=lambda u: -u * u, initial=20.0))
    observe = {"passage": sx.FirstPassage(sx.Probe(0.5), 2.0)}
    call = {"seed": 1, "every": 0.25, "observe": observe, "checkpoint": tmp_path / "c"}
    sim.run(0.5, **call)
    with pytest.raises(sx.ToleranceError, match="The checkpoint's steps stay"):
        sim.run(2.0, **call)
