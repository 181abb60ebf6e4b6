"""Steps that are chosen for a tolerance, against closed forms."""

import inspect
import json
import re
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx import _registry
from sepdes_fenicsx._diagnostics import pilot_paths
from sepdes_fenicsx._simulation.step_choice import chooser, search
from sepdes_fenicsx._stepping import TimeGrid
from tests.helpers.processes import finished

slow = pytest.mark.slow


def ode(drift, initial=1.0):
    return sx.Problem(sx.box(1.0, 2), drift=drift, initial=initial, noise=None)


def scalar_noise(size=1.0):
    return sx.noise("modes", functions=[size])


def noisy():
    return sx.Problem(
        sx.box(1.0, 8), diffusivity=0.1, drift=lambda u: -(u**3), initial=2.0, noise=scalar_noise()
    )


def steps_of(result):
    grid = TimeGrid.of(result.settings["dt"])
    return np.diff(grid.times(np.arange(grid.nearest_index(result.times[-1]) + 1)))


def repeated(problem, result, **keywords):
    s = json.loads(json.dumps(result.settings))
    named = {key: s[key] for key in ("dt", "noise_dt", "integrator", "backend", "discretization")}
    return sx.Simulation(problem, **named, **keywords)


@slow
@pytest.mark.parametrize("every", [None, 0.5, [0.01, 0.1, 1, np.pi]])
def test_a_transient_takes_few_steps(every):
    result = sx.Simulation(ode(lambda u: -(u**2), 100.0)).run(10, every=every, record=True)
    assert result.recorded["u"][:, 0] == pytest.approx(100 / (1 + 100 * result.times), rel=0.01)
    assert len(steps_of(result)) <= 300


@pytest.mark.parametrize("tol", [0.01, 1e-4])
def test_a_decay_is_right_against_its_own_size(tol):
    sim = sx.Simulation(ode(lambda u: -u * np.log(2) / 10), tol=tol)
    result = sim.run(60, every=5, record=True)
    assert result.recorded["u"][:, 0] == pytest.approx(2 ** (-result.times / 10), rel=tol)
    assert f"For tol = {tol:g}, pilot paths chose" in str(result)


@slow
def test_a_stiff_reaction_takes_long_steps():
    problem = ode(lambda u, t: -1e4 * (u - 2 - ufl.sin(t)), 2.0)
    result = sx.Simulation(problem).run(10, every=1, record=True)
    assert result.recorded["u"][:, 0] == pytest.approx(2 + np.sin(result.times), rel=0.01)
    assert len(steps_of(result)) < 100


@slow
def test_an_implicit_step_does_not_damp_an_oscillation_away():
    species = {
        "a": sx.Species(drift=lambda b: 1e6 * b, initial=1.0),
        "b": sx.Species(drift=lambda a: -1e6 * a),
    }
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 2), species=species), integrator="implicit")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(sx.ToleranceError):
        patch.setattr("sepdes_fenicsx._simulation.step_choice.search.MAX_WORK", 3000)
        sim.run(0.01)


PULSES = {
    "table": lambda t: sx.table([0.3, 0.30001, 0.30002], [0, 1e5, 0])(t),
    "switch": lambda t: 1e6 * (t > np.pi / 10) * (t < np.pi / 10 + 1e-6),
    "smooth": lambda t: 1e3 / np.sqrt(np.pi) * ufl.exp(-(((t - 0.337) / 1e-3) ** 2)),
}


@slow
@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("place", ["drift", "boundary"])
def test_a_short_pulse_brings_its_mass(pulse, place):
    data = PULSES[pulse] if place == "drift" else {"left": sx.Neumann(PULSES[pulse])}
    problem = sx.Problem(sx.box(1.0, 4), diffusivity=1.0, noise=None, **{place: data})
    result = sx.Simulation(problem).run(1, every=0.5, observe={"mass": lambda u: u * ufl.dx})
    assert result.observables["mass"] == pytest.approx([0, 1, 1], rel=0.01)


@slow
def test_the_moments_of_geometric_brownian_motion():
    """Those of the chosen scheme follow from its steps, free of sampling errors."""
    problem = sx.Problem(
        sx.box(1.0, 2),
        drift=lambda u: -u,
        noise=scalar_noise(0.5),
        noise_coefficient=lambda u: u,
        initial=1.0,
    )
    h = steps_of(sx.Simulation(problem, integrator="milstein").run(1, seed=1))
    mean, square = np.prod(1 - h), np.prod((1 - h) ** 2 + h / 4 + h**2 / 32)
    assert mean == pytest.approx(np.exp(-1), rel=0.01)
    assert np.sqrt(square - mean**2) == pytest.approx(np.sqrt(np.expm1(0.25)) / np.e, rel=0.01)


@slow
def test_the_variance_of_white_noise():
    """With a lumped mass, the stationary variance at the nodes is that of the equation."""
    problem = sx.Problem(sx.box(1.0, 16), diffusivity=1.0, noise="white", boundary=sx.Dirichlet(0))
    paths, sim = 20_000, sx.Simulation(problem, discretization="lumped")
    result = sim.ensemble(1, paths, seed=1)
    x, spread = result.nodes[0], result.to_array(result.standard_deviation)
    assert spread == pytest.approx(np.sqrt(x * (1 - x) / 2), rel=0.01 + 4 / np.sqrt(2 * paths))


@slow
def test_a_spread_that_both_pilots_lose_is_not_accepted(monkeypatch):
    problem = sx.Problem(
        sx.box(1.0, 2), extra_form=lambda u, v: 1e3 * u * v * ufl.dx, noise=scalar_noise()
    )
    monkeypatch.setattr("sepdes_fenicsx._simulation.step_choice.search.MAX_WORK", 1000)
    with pytest.raises(sx.ToleranceError, match="steps of setdm1"):
        sx.Simulation(problem, integrator="setdm1").run(1, seed=1)
    spread = sx.Simulation(problem).ensemble(1, 20_000, seed=1).standard_deviation.x.array
    assert spread == pytest.approx(2000**-0.5, rel=0.01 + 4 / 200)


@slow
def test_an_explicit_flux_moves_a_viscous_shock():
    def shock(x, t):
        return 1 - ufl.tanh((x[0] - 0.3 - t) / 0.04)

    problem = sx.Problem(
        sx.box(1.0, 200),
        diffusivity=0.02,
        flux=lambda u: u**2 / 2,
        noise=None,
        initial=lambda x: shock(x, 0),
        boundary=sx.Dirichlet(shock),
    )
    result = sx.Simulation(problem).run(0.4)
    exact = 1 - np.tanh((result.nodes[0] - 0.7) / 0.04)
    assert np.linalg.norm(result.to_array(result.final) - exact) < 0.01 * np.linalg.norm(exact)


@slow
def test_a_capacity_and_a_well():
    rate = sx.table([0, 0.1, 0.11, 0.12, 1], [0, 0, 300, 0, 0])
    problem = sx.Problem(
        sx.box(1.0, 8),
        diffusivity=1.0,
        capacity=2.0,
        drift=lambda u: -2 * u,
        noise=None,
        sources={(0.5,): lambda t: rate(t)},
    )
    result = sx.Simulation(problem).run(1, every=0.5, observe={"u": lambda u: u * ufl.dx})
    assert result.observables["u"][1:] == pytest.approx(1.5 * np.exp([-0.39, -0.89]), rel=0.01)


@slow
def test_chaos_is_judged_over_short_windows():
    species = {
        "a": sx.Species(drift=lambda a, b: 10 * (b - a), initial=-5.0),
        "b": sx.Species(drift=lambda a, b, c: a * (28 - c) - b, initial=-7.0),
        "c": sx.Species(drift=lambda a, b, c: a * b - 8 / 3 * c, initial=20.0),
    }
    problem = sx.Problem(sx.box(1.0, 1), species=species)
    result = sx.Simulation(problem, tol=0.05, integrator="etd-rk2").run(20)
    assert "only short windows were judged" in str(result)
    assert len(steps_of(result)) < 10_000


@slow
def test_the_settings_repeat_the_result_and_no_layout_changes_the_choice():
    problem, asked = noisy(), {"T": 1.0, "seed": 3, "record": True}
    result = sx.Simulation(problem).ensemble(paths=6, **asked)
    again = repeated(problem, result).ensemble(paths=6, check=False, **asked)
    assert again.settings == result.settings
    np.testing.assert_array_equal(again.recorded["u"], result.recorded["u"])
    other = sx.Simulation(problem, threads=2, block_size=3).run(1.0, seed=4, record=True)
    assert other.settings == result.settings


@slow
def test_a_like_call_does_not_choose_again(monkeypatch):
    sim, mass = sx.Simulation(noisy(), tol=0.05), {"mass": lambda u: u * ufl.dx}
    first = sim.run(1, seed=1, every=0.5, observe=mass)
    monkeypatch.setattr(chooser, "cheapest", None)
    assert sim.ensemble(1, 3, seed=2, every=0.5, observe=mass).settings == first.settings


@slow
def test_checkpoints_keep_their_steps(tmp_path):
    problem, file = noisy(), tmp_path / "a.ckpt"
    asked = {"seed": 1, "every": 0.25, "record": True}
    first = sx.Simulation(problem, tol=0.03).ensemble(0.5, 2, checkpoint=file, **asked)
    with warnings.catch_warnings(action="error"):
        more = sx.Simulation(problem, tol=0.03).ensemble(0.5, 4, checkpoint=file, **asked)
        later = sx.Simulation(problem, tol=0.03).ensemble(np.pi, 4, checkpoint=file, **asked)
    np.testing.assert_array_equal(more.recorded["u"][:2], first.recorded["u"])
    np.testing.assert_array_equal(later.recorded["u"][:, :3], more.recorded["u"])
    whole = repeated(problem, later).ensemble(np.pi, 4, check=False, **asked)
    # Blocks of other widths round otherwise.
    np.testing.assert_allclose(later.recorded["u"], whole.recorded["u"], rtol=1e-12)
    with pytest.raises(ValueError, match=r"tol=0\.03, not with tol=0\.01"):
        sx.Simulation(problem).ensemble(1, 4, checkpoint=file, **asked)


@slow
def test_output_and_a_full_check(tmp_path):
    result = sx.Simulation(noisy(), tol=0.05).ensemble(
        0.5, 4, seed=1, output=tmp_path / "a.pvd", record=True, record_to=tmp_path / "a.h5"
    )
    assert (tmp_path / "a.pvd").read_text().count("<DataSet") == len(result.times)
    checked = sx.Simulation(ode(lambda u: -u)).run(1, check=True)
    true = abs(checked.final.x.array[0] - np.exp(-1))
    assert checked.errors.final.time == pytest.approx(true, rel=0.3)


def test_steps_are_multiples_of_a_noise_dt():
    result = sx.Simulation(ode(lambda u: -u), noise_dt=0.001).run(0.7)
    assert steps_of(result) / 0.001 == pytest.approx(np.rint(steps_of(result) / 0.001))
    assert result.final.x.array == pytest.approx(np.exp(-0.7), rel=0.01)


@slow
@pytest.mark.parametrize(
    ("drift", "keywords", "words"),
    [
        (lambda u: -u, {"tol": 1e-13}, "the error is"),
        (lambda u: u**2, {"integrator": "etd-rk2"}, "blow up at t = 1"),
        (lambda u: -u, {"integrator": "setdm1", "noise_dt": 0.25}, "With 8 steps"),
    ],
)
def test_a_tolerance_out_of_reach(drift, keywords, words):
    with pytest.raises(sx.ToleranceError, match=words):
        sx.Simulation(ode(drift), **keywords).run(2)


def test_the_integrators_of_other_packages_are_not_chosen(monkeypatch):
    monkeypatch.setattr(_registry, "package", lambda point: "another")
    with pytest.raises(sx.PluginError, match="offers itself"):
        sx.Simulation(noisy())


def test_what_needs_a_step_and_what_does_not():
    problem = noisy()
    sim = sx.Simulation(problem)
    assert sim.garding_shift == 0 and sim.noise_variance().x.array == pytest.approx(1)
    assert "moments" not in sim.noise_report
    with pytest.raises(ValueError, match="start needs a Simulation with a dt"):
        sim.start()
    with pytest.raises(ValueError, match="not both"):
        sx.Simulation(problem, 0.1, tol=0.01)
    for tol in (0, 1, -0.1, np.nan):
        with pytest.raises(ValueError, match="tol"):
            sx.Simulation(problem, tol=tol)


@slow
def test_ranks_choose_the_same_steps():
    finished("tolerance_on_ranks.py", ranks=2)


@slow
def test_an_integrator_that_refuses_the_problem_is_passed_over():
    ring = sx.box(1.0, 8, periodic="x")
    problem = sx.Problem(
        ring, diffusivity=1.0, noise="white", noise_flux=lambda u: 0.01 * u, initial=1.0
    )
    result = sx.Simulation(problem, tol=0.1).run(0.01, seed=1, observe={"u": lambda u: u * ufl.dx})
    assert result.observables["u"] == pytest.approx(1)


@slow
@pytest.mark.parametrize("size", [0.5, 1.0])
def test_the_spread_with_noise_that_scatters_the_pilot_paths(size):
    """The variance of Euler's scheme for dX = σX dW follows from its steps."""
    problem = sx.Problem(
        sx.box(1.0, 2), noise=scalar_noise(size), noise_coefficient=lambda u: u, initial=1.0
    )
    h = steps_of(sx.Simulation(problem, integrator="convolution").run(2, seed=1))
    spread = np.sqrt(np.prod(1 + size**2 * h) - 1)
    assert spread == pytest.approx(np.sqrt(np.expm1(2 * size**2)), rel=0.01)
    assert len(h) < 2000


@slow
def test_a_probe_in_white_noise_takes_few_steps():
    """The stationary variance is 1/(4√(λD)) for the decay λ, far from the ends."""
    problem = sx.Problem(sx.box(1.0, 64), diffusivity=0.02, drift=lambda u: -2 * u, noise="white")
    paths, sim = 4000, sx.Simulation(problem, discretization="lumped")
    result = sim.ensemble(2, paths, seed=1, observe={"u": sx.Probe(0.5)})
    spread = result.observables["u"][:, -1].std()
    assert spread == pytest.approx(1.25**0.5, rel=0.01 + 4 / np.sqrt(2 * paths))
    assert len(steps_of(result)) < 300


@slow
def test_square_root_noise_gets_an_integrator_that_stays_positive():
    """Feller's diffusion has the variance X₀t, and at t = 2 the kurtosis 9."""
    problem = sx.Problem(
        sx.box(1.0, 1), noise=scalar_noise(), noise_coefficient=lambda u: ufl.sqrt(u), initial=1.0
    )
    paths = 50_000
    spread = sx.Simulation(problem).ensemble(2, paths, seed=1).standard_deviation.x.array
    assert spread == pytest.approx(2**0.5, rel=0.01 + 4 * np.sqrt(2 / paths))


@slow
def test_a_small_spread_on_a_large_value():
    """The variance of Euler's scheme for the decay follows from its steps."""
    problem = sx.Problem(
        sx.box(1.0, 2), drift=lambda u: 1e5 - u, noise=scalar_noise(0.1), initial=1e5
    )
    variance = 0.0
    for h in steps_of(sx.Simulation(problem, integrator="convolution").run(5, seed=1)):
        variance = (1 - h) ** 2 * variance + h
    assert variance**0.5 == pytest.approx(0.5**0.5, rel=0.01)


def test_all_settings_can_be_passed_back_and_the_choice_shows_progress(capsys):
    problem = ode(lambda u: -u)
    result = sx.Simulation(problem).run(1, seed=1, progress=True)
    assert "Choosing steps" in capsys.readouterr().err
    keywords = inspect.signature(sx.Simulation).parameters
    settings = {key: value for key, value in result.settings.items() if key in keywords}
    assert "tol" in settings
    again = sx.Simulation(problem, **settings).run(1, seed=1)
    np.testing.assert_array_equal(again.final.x.array, result.final.x.array)


@slow
def test_steps_that_follow_a_rough_table_raise_no_alarm():
    times, rain = np.linspace(0, 1, 200), np.random.default_rng(0).random(200)
    table = sx.table(times, rain)
    with warnings.catch_warnings(action="error"):
        result = sx.Simulation(ode(lambda t: table(t), 0.0)).run(1)
    assert result.final.x.array == pytest.approx(np.trapezoid(rain, times), rel=0.01)


@slow
def test_the_first_model_takes_one_step_for_each_frame():
    """Its steps are exact in law. Its one mode makes all nodes scatter together by chance."""
    guide = (Path(__file__).parents[2] / "docs" / "modelling.md").read_text()
    blocks, study = re.findall(r"```python\n(.*?)```", guide, re.DOTALL), {}
    with mock.patch.object(sx, "plot"):
        exec("\n".join(blocks[:4]), study)
    month = study["MONTH"]
    result = sx.Simulation(study["problem"]).run(36 * month, every=month, seed=1)
    assert len(steps_of(result)) == 36


def refuse_all_but(monkeypatch, survivor):
    def refuse(self, system, dt):
        raise ValueError("This noise is not for me.")

    for name in _registry.installed("integrator").keys() - {survivor}:
        monkeypatch.setattr(type(sx.integrator(name)), "bind", refuse)


@slow
@pytest.mark.parametrize("drift", [0.0, lambda u: -u])
def test_the_only_integrator_that_takes_a_problem_is_chosen_at_any_cost(drift, monkeypatch):
    refuse_all_but(monkeypatch, "milstein")
    monkeypatch.setattr(type(sx.integrator("milstein")), "relative_cost", 5.0)
    problem = sx.Problem(sx.box(1.0, 2), drift=drift, noise=scalar_noise(), initial=1.0)
    result = sx.Simulation(problem, tol=0.05).run(1, seed=1)
    assert result.settings["integrator"] == "milstein"


def test_a_problem_that_all_integrators_refuse_gets_their_reason(monkeypatch):
    refuse_all_but(monkeypatch, None)
    with pytest.raises(ValueError, match="not for me"):
        sx.Simulation(noisy()).run(1, seed=1)


@slow
@pytest.mark.parametrize("pilot_seed", range(4))
@pytest.mark.parametrize("drift", [0.0, lambda u: -0.01 * u])
def test_one_mode_takes_no_more_steps_by_chance(drift, pilot_seed, monkeypatch):
    """All nodes scatter together. The explicit decay makes an error of about 0.1%."""
    monkeypatch.setattr(pilot_paths, "SEED", pilot_seed)
    mode = sx.noise("modes", functions=[lambda x: np.cos(np.pi * x[0])])
    problem = sx.Problem(sx.box(1.0, 128), diffusivity=1.0, drift=drift, noise=mode)
    sim = sx.Simulation(problem, discretization="lumped")
    result = sim.run(7.2, every=0.2, seed=1, observe={"u": sx.Probe(0.1)})
    assert len(steps_of(result)) == 36


@slow
@pytest.mark.parametrize("drift", [0.0, lambda u: -0.01 * u])
def test_a_probe_keeps_the_spread_that_omitted_moments_carry(drift):
    """Most of the variance is where it diffuses slowly, so the steps take too few moments."""
    problem = sx.Problem(
        sx.box(1.0, 100),
        diffusivity=lambda x: ufl.conditional(x[0] > 0.9, 1.0, 1e-4),
        drift=drift,
        noise=scalar_noise(),
        boundary={"right": sx.Dirichlet(0.0)},
    )
    paths, observe = 2000, {"probe": sx.Probe(0.95)}
    result = sx.Simulation(problem, tol=0.03).ensemble(1, paths, seed=1, every=0.5, observe=observe)
    spread = result.observables["probe"][:, -1].std()
    assert spread == pytest.approx(1.8e-3**0.5, rel=0.03 + 4 / np.sqrt(2 * paths))


def test_a_near_miss_is_refined_without_a_further_trial():
    """Eight steps of Euler's scheme are off by 6.6%."""
    sim = sx.Simulation(ode(lambda u: -u), tol=0.06, integrator="setdm1")
    with mock.patch.object(search.Trial, "of", wraps=search.Trial.of) as trials:
        result = sim.run(1, every=0.125)
    error = abs(result.final.x.array[0] - np.exp(-1))
    assert trials.call_count == 1
    assert error < 0.06 * np.exp(-1)
    assert result.errors.final.time == pytest.approx(np.exp(-1) - (7 / 8) ** 8, rel=0.1)
