"""The default check warns of wrong runs, is quiet on sound ones, and keeps to its budget."""

import ast
import re
import warnings

import numpy as np
import pytest
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx._diagnostics import pilot_plan
from tests.diagnostics import wrong_runs
from tests.diagnostics.wrong_runs import LINE, SCALAR
from tests.helpers.known_paths import assert_same, simulation
from tests.helpers.processes import finished

pytestmark = [pytest.mark.default_check, pytest.mark.filterwarnings("error::UserWarning")]
slow = pytest.mark.slow
MODE = sx.noise("modes", functions=[lambda x: np.cos(np.pi * x[0])])


def warning_of(call, *arguments, **keywords):
    with pytest.warns(sx.AccuracyWarning) as caught:
        call(*arguments, **keywords)
    assert [w.filename for w in caught] == [__file__]
    return str(caught[0].message)


@pytest.mark.parametrize("backend", ["krylov", "slepc"])
def test_a_slow_backend_gets_fewer_pilot_steps(backend):
    problem = sx.Problem(sx.box(1.0, 200), diffusivity=0.01, noise=SCALAR)

    def checked_steps(**keywords):
        scheme = sx.Simulation(problem, 0.01, threads=1, **keywords)._scheme
        return sum(map(len, pilot_plan.plan_pilots(scheme, range(999), 1, thorough=False).spans))

    assert checked_steps(backend=backend) < checked_steps() / 5
    assert checked_steps(backend=backend, integrator="semi-implicit") >= checked_steps()


def advised(message):
    return ast.literal_eval(re.search(r"Use dt = (.+) or less", message)[1])


class Counting(sx.Integrator):
    """Counts the steps of single paths, and fails at steps shorter than `shortest`."""

    def __init__(self, shortest=0.0):
        self._taken, self._shortest = [], shortest

    def bind(self, system, dt):
        inner = sx.integrator("setdm1").bind(system, dt)

        def step(t, u, dW):
            if dt < self._shortest:
                raise KeyError(t)
            self._taken.append(u.shape[1])
            return inner(t, u, dW)

        return step


@pytest.mark.parametrize(
    ("case", "exact"),
    [
        (wrong_runs.decay, 2**-6),
        (lambda: wrong_runs.decay(30.0), 2**-6),
        pytest.param(wrong_runs.implicit, 100 / 51, marks=slow),
        pytest.param(wrong_runs.steady, 0.125, marks=slow),
    ],
)
def test_a_wrong_value_gives_a_warning_with_a_step_that_does(case, exact):
    problem, settings, call = case()
    dt = advised(warning_of(sx.Simulation(problem, **settings).run, **call))
    result = sx.Simulation(problem, **settings | {"dt": dt}).run(**call)
    assert result.final.x.array.max() == pytest.approx(exact, rel=0.1)


@slow
def test_steps_that_vary_are_advised_as_a_dict():
    problem, _, _ = wrong_runs.implicit()
    call = {"T": 2.0, "every": [0.05, 0.5], "observe": {"u": sx.Probe(0.5)}}
    sim = sx.Simulation(problem, {0.05: 0.01, 0.5: 0.15, 9: 0.5, 20: 1}, integrator="implicit")
    message = warning_of(sim.run, **call)
    assert "with dt = 0.01 to 1 " in message
    assert list(advised(message)) == [0.05, 0.5, 2]
    result = sx.Simulation(problem, advised(message), integrator="implicit").run(**call)
    np.testing.assert_allclose(result.observables["u"], 100 / (1 + 100 * result.times), rtol=0.1)


@slow
def test_a_run_shows_a_lost_spread_in_its_last_window(monkeypatch):
    monkeypatch.setattr(pilot_plan, "SMALL_JOB", 10**6)
    problem = sx.Problem(
        sx.box(1.0, 32),
        diffusivity=1.0,
        noise=MODE,
        noise_coefficient=lambda t: ufl.conditional(t > 100, 1.0, 0.0),
    )
    message = warning_of(sx.Simulation(problem, {100: 0.1, 200: 0.25}).run, 200.0, seed=1)
    assert re.search("standard deviation of the solution .* alone", message)


@slow
@pytest.mark.parametrize("case", [wrong_runs.oscillator, wrong_runs.wave, wrong_runs.probe])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_wrong_spread_gives_a_warning(case, seed):
    problem, settings, call = case()
    sim = sx.Simulation(problem, **settings)
    assert "step is too long" in warning_of(sim.run, **call, seed=seed)
    assert "standard deviation" in warning_of(sim.ensemble, **call, paths=32, seed=seed)


@slow
def test_the_advised_step_gives_the_probe_its_variance():
    problem, settings, call = wrong_runs.probe()
    dt = advised(warning_of(sx.Simulation(problem, **settings).run, **call, seed=1))
    result = sx.Simulation(problem, dt).ensemble(**call, paths=500, seed=1)
    assert result.observables["probe"][:, -1].std() == pytest.approx(1.8e-3**0.5, rel=0.1)


@slow
def test_upwinding_across_the_diagonals_gives_a_warning_on_request():
    problem, settings, call = wrong_runs.plume()
    sim = sx.Simulation(problem, **settings)
    assert "mesh was not checked" in str(sim.run(**call))
    assert "mesh is too coarse" in warning_of(sim.run, **call, check=True)


@pytest.mark.parametrize(("length", "rate"), [(1.0, 1.0), (1e-6, 1e9)])
def test_the_figure_is_the_lost_spread_in_any_units(length, rate):
    noise = sx.noise("modes", functions=[lambda x: np.cos(np.pi * x[0] / length)])
    problem = sx.Problem(sx.box(length, 32), diffusivity=rate * (length / np.pi) ** 2, noise=noise)
    message = warning_of(sx.Simulation(problem, 0.5 / rate).run, 5 / rate, seed=1)
    true = 1 - np.expm1(1.0) ** -0.5
    assert int(re.search(r"about (\d+)%", message)[1]) / 100 == pytest.approx(true, rel=0.3)


@slow
def test_a_small_species_is_not_hidden_by_a_large_one():
    big = sx.Species(noise=MODE, noise_coefficient=1e4)
    small = sx.Species(diffusivity=np.pi**-2, noise=MODE, noise_coefficient=1e-4)
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 32), species={"big": big, "small": small}), 1.0)
    assert "standard deviation of 'small'" in warning_of(sim.run, 10.0, seed=1)


@slow
def test_an_error_that_sets_in_late_is_found_in_the_last_window():
    problem = sx.Problem(
        LINE, drift=lambda u, t: ufl.conditional(t > 39.99, 300 * u, 0), initial=1.0
    )
    assert "alone" in warning_of(sx.Simulation(problem, 1e-3).run, 40.0)


@slow
@pytest.mark.parametrize("initial", [100.0, 0.01])
def test_a_transient_is_followed_if_the_budget_pays_only_for_a_late_window(initial):
    problem = sx.Problem(sx.box((1.0, 1.0), 128), drift=lambda u: -(u**2), initial=initial)
    sim = sx.Simulation(problem, 0.5, integrator="implicit")
    if initial < 1:
        assert re.search(r"only from t = \S+ to 10\. ", str(sim.run(10.0)))
        return
    message = warning_of(sim.run, 10.0)
    t, u = float(re.search(r"at t = ([\d.]+?)\. ", message)[1]), initial
    for _ in range(round(t / 0.5)):
        u = np.sqrt(1 + 2 * u) - 1
    assert 0.5 < figure_of(message) / (u * (t + 1 / initial) - 1) < 2


def test_stepping_by_hand_warns_once():
    problem, settings, _ = wrong_runs.decay()
    paths = sx.Simulation(problem, **settings).start()
    assert "step is too long" in warning_of(lambda: [paths.advance(t) for t in (5.0, 60.0, 600.0)])


def lorenz(noise):
    species = {
        "a": sx.Species(drift=lambda a, b: 10 * (b - a), initial=-6.0, **noise),
        "b": sx.Species(drift=lambda a, b, c: a * (28 - c) - b, initial=-8.0),
        "c": sx.Species(drift=lambda a, b, c: a * b - 8 / 3 * c, initial=20.0),
    }
    return sx.Problem(LINE, species=species), {"dt": 0.01, "integrator": "etd-rk2"}, 20.0


def swing():
    """It ends just as `a` passes through zero."""
    species = {"a": sx.Species(drift=lambda b: b), "b": sx.Species(drift=lambda a: -a, initial=1.0)}
    return sx.Problem(LINE, species=species), {"dt": np.pi / 200}, np.pi


def exact_decay():
    problem = sx.Problem(
        LINE,
        extra_form=lambda u, v: 2 * u * v * ufl.dx,
        noise=SCALAR,
        noise_coefficient=lambda u: 0.1 * u,
        initial=1.0,
    )
    return problem, {"dt": 1.0}, 3.0


def rough():
    problem = sx.Problem(sx.box(1.0, 64), diffusivity=1.0, noise="white", boundary=sx.Dirichlet(0))
    return problem, {"dt": 0.002, "integrator": "semi-implicit"}, 0.4


@slow
@pytest.mark.parametrize("case", [swing, exact_decay, rough])
def test_sound_runs_are_quiet(case):
    problem, settings, T = case()
    sim = sx.Simulation(problem, **settings)
    assert "step was checked" in str(sim.run(T, seed=1))
    assert "step was checked" in str(sim.ensemble(T, 16, seed=1))


@slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_windows_of_a_rough_run_are_quiet(seed, monkeypatch):
    monkeypatch.setattr(pilot_plan, "SMALL_JOB", 10**6)
    problem, settings, _ = rough()
    assert "only from" in str(sx.Simulation(problem, **settings).run(2.0, seed=seed))


@slow
@pytest.mark.parametrize("size", [0.0, 1e-6, 1.0])
def test_chaotic_paths_that_part_are_quiet(size, monkeypatch):
    monkeypatch.setattr(pilot_plan, "SMALL_JOB", 5 * pilot_plan.SMALL_JOB)  # For whole paths.
    problem, settings, T = lorenz({"noise": SCALAR, "noise_coefficient": size} if size else {})
    observe = {"a": sx.Probe(0.5, species="a")}
    result = sx.Simulation(problem, **settings).run(T, seed=1, observe=observe)
    assert result.errors.final["a"].time > 1
    assert size == 1 or "amplifies" in str(result)


@slow
def test_an_observable_that_is_only_rounding_raises_no_alarm():
    problem = sx.Problem(sx.box(1.0, 32), diffusivity=0.1, noise=MODE)
    observe = {"mass": lambda u: u * ufl.dx, "middle": sx.Probe(0.5)}
    result = sx.Simulation(problem, 0.02).ensemble(1.0, 8, seed=1, observe=observe)
    assert abs(result.observables["middle"]).max() < 1e-6
    assert "step was checked" in str(result)


@slow
@pytest.mark.parametrize(("paths", "steps"), [(1024, 100), (32, 3200)])
def test_a_large_job_spends_a_tenth_on_the_check_and_only_once(paths, steps):
    counting = Counting()
    problem = sx.Problem(sx.box(1.0, 1000), diffusivity=0.1, noise=MODE)
    sim = sx.Simulation(problem, 1e-4, integrator=counting, discretization="lumped", threads=1)
    first = sim.ensemble(steps * 1e-4, paths, seed=1, progress=False)
    assert 1.02 < sum(counting._taken) / (paths * steps) <= 1.1
    assert ("only from" in str(first)) == (paths < 100) == np.isnan(first.errors.mean.time)
    counting._taken.clear()
    second = sim.ensemble(steps * 1e-4, paths, seed=2, progress=False)
    assert sum(counting._taken) == paths * steps
    assert second.errors.notes == first.errors.notes


def test_nothing_is_repeated_if_the_check_is_off_or_a_checkpoint_is_read(tmp_path):
    counting, problem = Counting(), sx.Problem(LINE, noise=SCALAR)
    call = {"T": 1.0, "paths": 3, "seed": 1, "checkpoint": tmp_path / "c.ckpt"}
    result = sx.Simulation(problem, 0.1, integrator=counting).ensemble(**call, check=False)
    assert (sum(counting._taken), result.errors) == (30, None)
    assert "not checked" in str(result)
    for check in (None, True):
        result = sx.Simulation(problem, 0.1, integrator=counting).ensemble(**call, check=check)
        assert sum(counting._taken) == 30
        assert "from a checkpoint" in str(result)


def test_failing_pilot_paths_leave_the_result():
    sim = sx.Simulation(sx.Problem(LINE, noise=SCALAR), 0.1, integrator=Counting(shortest=0.1))
    result = sim.run(1.0, seed=1)
    assert np.isnan(result.errors.final.time)
    assert "pilot paths met a KeyError" in str(result)
    with pytest.raises(TypeError, match="check must be True, False or None"):
        sim.run(1.0, seed=1, check="mesh")


@slow
@pytest.mark.parametrize("budget", [10**6, 10**7])
def test_no_result_changes(budget, monkeypatch):
    monkeypatch.setattr(pilot_plan, "SMALL_JOB", budget)
    problem = {"flux": lambda u: 0.1 * u**2}
    plain, checked = (simulation(problem=problem, integrator="convolution") for _ in range(2))
    for check in (None, True, False):
        with warnings.catch_warnings(action="ignore"):
            result = checked.ensemble(4.0, 5, seed=1, record=True, check=check)
        expected = plain.ensemble(4.0, 5, seed=1, record=True, check=False)
        assert_same(result, expected)
        assert result.settings == expected.settings


@slow
def test_the_figures_are_the_same_on_any_threads_and_ranks():
    assert finished("split_checks.py", ranks=2)[0].count("passed") == 2


def figure_of(message):
    return int(re.search(r"about (\d+)%", message)[1]) / 100


@pytest.mark.parametrize(("value", "size"), [(300.0, 1e-3), (1e5, 0.1)])
def test_a_small_spread_on_a_large_value_is_judged(value, size):
    """Euler's step of 1 gives the variance 1 in place of ½."""
    problem = sx.Problem(
        LINE, drift=lambda u: value - u, noise=SCALAR, noise_coefficient=size, initial=value
    )
    message = warning_of(sx.Simulation(problem, 1.0).run, 10.0, seed=1)
    assert figure_of(message) == pytest.approx(2**0.5 - 1, rel=0.5)


@slow
def test_paths_that_scatter_too_much_get_a_second_look():
    problem = sx.Problem(
        sx.box(1.0, 500), drift=lambda u: 300 - u, noise=SCALAR, noise_coefficient=0.1, initial=300
    )
    message = warning_of(sx.Simulation(problem, 1.0).ensemble, 1000.0, 8, seed=1)
    assert 0.5 < figure_of(message) / (2**0.5 - 1) < 2
    assert "standard deviation" in warning_of(sx.Simulation(problem, 1.0).run, 1000.0, seed=1)


@slow
@pytest.mark.parametrize(("size", "dt"), [(1.0, 0.5), (1.5, 0.25)])
def test_an_error_that_heavy_tails_hide_is_not_called_small(size, dt):
    problem = sx.Problem(LINE, noise=SCALAR, noise_coefficient=lambda u: size * u, initial=1.0)
    true = 1 - np.sqrt(((1 + size**2 * dt) ** (2 / dt) - 1) / np.expm1(2 * size**2))
    with warnings.catch_warnings(action="ignore"):
        note = sx.Simulation(problem, dt).run(2.0, seed=1).errors.notes[0]
    assert "100% or more" in note or figure_of(note) > true / 2


@pytest.mark.parametrize(("T", "words"), [(1.1, "step is too long"), (1.3, "may hide a blow-up")])
def test_a_step_over_a_blow_up_gives_a_warning(T, words):
    problem = sx.Problem(LINE, drift=lambda u: u**2, initial=1.0)  # It is 1/(1 − t).
    assert words in warning_of(sx.Simulation(problem, 0.1).run, T)


@pytest.mark.slow
def test_the_rounding_of_a_prescribed_flux_is_no_spread():
    problem = sx.Problem(
        sx.box((1.0, 1.0), (4, 3)),
        diffusivity=0.01,
        velocity=(0.3, 0.0),
        noise=sx.noise("modes", functions=[0.1]),
        boundary={"left": sx.Inflow(lambda t: ufl.exp(-t))},
    )
    sim = sx.Simulation(problem, discretization="upwind")
    observed = sim.run(1.0, seed=1, observe={"inlet": sx.Flux("left")})
    np.testing.assert_allclose(observed.observables["inlet"], -0.3 * np.exp(-observed.times))
    assert observed.settings["dt"] == sim.run(1.0, seed=1, record=True).settings["dt"]
