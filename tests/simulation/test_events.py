"""First passage times and running extremes and means, against recordings and closed forms."""

import copy
import csv
import signal
import warnings

import numpy as np
import pytest
import scipy.stats
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx._diagnostics.pilot_paths import PilotPaths
from tests.helpers.processes import finished

PROBE = sx.Probe(0.4)
SHIFT = 0.5826  # −ζ(½)/√(2π): steps of dt miss so many √dt of a Brownian motion's maximum.
EVENTS = {
    "passage": sx.FirstPassage(PROBE, 0.3),
    "plain": PROBE,
    "max": sx.Running("max", PROBE),
    "mean": sx.Running("mean", PROBE, after=0.25),
}
FIELDS = {"ever": sx.Exceedance(0.3, ever=True), "average": sx.Running("mean", after=0.25)}


def rod(cells=8, comm=None, **changes):
    terms = {
        "diffusivity": 0.1,
        "noise": sx.noise("cosine", eigenvalues=[0.5, 0.2, 0.1]),
        "boundary": {"left": sx.Dirichlet(0.1)},
    }
    return sx.Problem(sx.box(1.0, cells, **({"comm": comm} if comm else {})), **terms | changes)


def brownian(**terms):
    """Its solution is one Brownian motion at all nodes, which steps of any size follow exactly."""
    return sx.Problem(sx.box(1.0, 2), noise=sx.noise("modes", functions=[1.0]), **terms)


def running(kind, times, values, after=0.0):
    """At the last time, for values with the time along their second axis."""

    def of_series(series):
        t = np.array([after, *times[times > after]])
        v = np.interp(t, times, series)
        return np.trapezoid(v, t) / (t[-1] - after) if kind == "mean" else getattr(np, kind)(v)

    return np.apply_along_axis(of_series, 1, values)


def passage(times, values, level):
    reached = (values - level) * (values[:, :1] - level) <= 0
    return np.where(reached.any(axis=1), times[reached.argmax(axis=1)], np.inf)


def assert_events_match_every_step(sim, inner, T, steps, paths=6, **keywords):
    call = {"T": T, "paths": paths, "seed": 1, "check": False} | keywords
    recording = sim.ensemble(every=steps, observe={"v": inner}, **call)
    times, values = recording.times, recording.observables["v"]
    levels = {"up": np.median(values.max(axis=1)), "down": np.median(values.min(axis=1))}
    levels = {name: level + 1e-6 for name, level in levels.items()}
    observe = {name: sx.FirstPassage(inner, level) for name, level in levels.items()}
    cases = [(kind, after) for kind in ("max", "min", "mean") for after in (0.0, 0.37 * T)]
    observe |= {f"{kind} {after}": sx.Running(kind, inner, after) for kind, after in cases}
    found = sim.ensemble(every=T, observe=observe, **call).observables
    for name, level in levels.items():
        np.testing.assert_array_equal(found[name][:, -1], passage(times, values, level))
    for kind, after in cases:
        expected = running(kind, times, values, after)
        np.testing.assert_allclose(found[f"{kind} {after}"][:, -1], expected, 1e-9, 1e-12)


def test_events_match_a_recording_of_steps_of_several_sizes():
    sim = sx.Simulation(rod(), {0.2: 0.02, 1.0: 0.1}, block_size=4, threads=2)
    assert_events_match_every_step(sim, PROBE, 1.0, [*np.arange(10) / 50, *np.arange(2, 10) / 10])


@pytest.mark.slow
@pytest.mark.parametrize(
    "inner", [sx.Maximum(), sx.Flux("left"), lambda u, t, k: k * (u**2 + t * u) * ufl.dx]
)
@pytest.mark.parametrize("own_matrices", [False, True])
def test_any_observable_can_be_inside(inner, own_matrices):
    terms = {"diffusivity": lambda k: 0.1 * k} if own_matrices else {"drift": lambda u, k: -k * u}
    sim = sx.Simulation(rod(parameters={"k": scipy.stats.uniform(1, 1)}, **terms), 0.1, threads=2)
    assert_events_match_every_step(sim, inner, 1.0, 0.1, paths=4)


@pytest.mark.slow
def test_dropped_paths_leave_the_others_their_history():
    sim = sx.Simulation(brownian(drift=lambda u: u**3), 0.1, block_size=16)
    with pytest.warns(sx.AccuracyWarning, match="were dropped"):
        assert_events_match_every_step(sim, PROBE, 2.0, 0.1, paths=16, on_blow_up="drop")


def test_a_decay_meets_levels_from_above_at_the_start_and_never():
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 7), drift=-1.0, initial=1.0), 0.1)
    observe = {str(level): sx.FirstPassage(PROBE, level) for level in (0.75, 1.0, 1.5)}
    observe["late"] = sx.Running("max", PROBE, after=0.55)
    observe["nested"] = sx.FirstPassage(sx.Running("mean", PROBE), 0.82)
    found = sim.run(1.0, every=0.5, observe=observe, check=False).observables
    assert found["0.75"].tolist() == [np.inf, 0.3, 0.3]
    assert found["1.0"].tolist() == [0, 0, 0]
    assert found["1.5"].tolist() == [np.inf] * 3
    assert found["late"] == pytest.approx([1.0, 0.5, 0.45])
    assert found["nested"][-1] == 0.4
    with pytest.warns(UserWarning, match="begins after T = 0.5"):
        sim.run(0.5, observe=observe, check=False)


@pytest.mark.parametrize(("initial", "drift"), [(0, 1), (1, -1), (300, 1)])
def test_rounding_does_not_delay_a_passage(initial, drift):
    sim = sx.Simulation(sx.Problem(sx.box(1, 7), drift=drift, initial=initial), 0.1)
    times = np.arange(1, 11) / 10
    observe = {str(t): sx.FirstPassage(PROBE, initial + drift * t) for t in times}
    found = sim.run(1, observe=observe, check=False).observables
    assert [values[-1] for values in found.values()] == times.tolist()


@pytest.mark.parametrize("after", [0.6, 0.595])
def test_an_event_begins_no_earlier_than_the_one_inside_it(after):
    """The solution t − t² rises to ¼ and falls again."""
    problem = sx.Problem(sx.box(1.0, 2), drift=lambda t: 1 - 2 * t)
    high, low, mean = (sx.Running(kind, PROBE, after) for kind in ("max", "min", "mean"))
    observe = {
        "only before": sx.FirstPassage(high, 0.245),
        "above already": sx.FirstPassage(high, 0.1),
        "falls below": sx.FirstPassage(low, 0.1),
        "mean falls": sx.FirstPassage(mean, 0.2),
        "highest mean": sx.Running("max", mean),
    }
    result = sx.Simulation(problem, 0.01, integrator="etd-rk2").run(1, observe=observe, check=False)
    t = result.times[result.times > 0.6]
    means = (t + after) / 2 - (t**2 + t * after + after**2) / 3
    found = [values[-1] for values in result.observables.values()]
    assert found[:3] == [np.inf, 0.6, 0.89]
    assert found[3] == pytest.approx(np.interp(-0.2, -means, t) + 0.005, abs=0.005)
    assert found[4] == pytest.approx(after - after**2, abs=0.001)


def test_a_running_extreme_has_reached_the_levels_behind_its_start():
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 2), initial=1.0), 0.5)
    cases = [("max", 0.5), ("max", 1.5), ("min", 0.5), ("min", 1.5)]
    observe = {f"{k} {level}": sx.FirstPassage(sx.Running(k, PROBE), level) for k, level in cases}
    found = sim.run(1.0, observe=observe, check=False).observables
    assert [values[-1] for values in found.values()] == [0, np.inf, np.inf, 0]


def test_the_state_between_two_assignments_does_not_count():
    species = {name: sx.Species(initial=1.0) for name in "ab"}
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 2), species=species), 0.1)
    paths = sim.start(2, seed=1, observe={"m": sx.Running("max", lambda a, b: (a + b) * ufl.dx)})
    paths.advance(0.1)
    paths.values["a"] += 0.5
    paths.values["b"] -= 0.25
    paths.advance(0.2)
    assert paths.observe()["m"] == pytest.approx(2.25)


def test_a_passage_in_the_last_step_is_no_later_than_the_end():
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 7), drift=1.0), 1 / 3)
    result = sim.run(2 / 3, observe={"t": sx.FirstPassage(PROBE, 0.5)}, check=False)
    assert result.observables["t"][-1] == 2 / 3


def test_the_reflection_principle_holds_with_the_correction_for_discrete_times():
    dt, paths = 0.01, 8000
    observe = {"t": sx.FirstPassage(PROBE, 1.0), "max": sx.Running("max", PROBE)}
    observe["mean"] = sx.Running("mean", PROBE)
    result = sx.Simulation(brownian(), dt).ensemble(
        1.0, paths, seed=1, every=1.0, observe=observe, check=False,
        statistics={"ever": sx.Exceedance(1.0, ever=True)},
    )  # fmt: skip
    times, peaks, means = (values[:, -1] for values in result.observables.values())
    for t in (0.3, 1.0):
        exact = 2 * scipy.stats.norm.sf((1 + SHIFT * dt**0.5) / t**0.5)
        assert (times <= t).mean() == pytest.approx(exact, abs=3 * (exact / paths) ** 0.5)
    assert result.statistics["ever"].x.array == pytest.approx((times <= 1).mean())
    exact = (2 / np.pi) ** 0.5 - SHIFT * dt**0.5
    assert peaks.mean() == pytest.approx(exact, abs=3 * peaks.std() / paths**0.5)
    assert means.var() == pytest.approx(1 / 3, rel=3 * (2 / paths) ** 0.5)


@pytest.mark.slow
def test_fields_over_time_match_a_recording_in_a_system_with_an_algebraic_species():
    species = {
        "a": sx.Species(diffusivity=0.1, noise=sx.noise("cosine", eigenvalues=[0.5, 0.2])),
        "b": sx.Species(algebraic=True, diffusivity=0.1, drift=lambda a: 2 * a),
    }
    problem = sx.Problem(
        sx.box(1.0, 8), species=species, extra_form=lambda u, v: u["b"] * v["b"] * ufl.dx
    )
    sim = sx.Simulation(problem, 0.1, block_size=4)
    levels = {"a": 0.3, "b": 0.5}
    statistics = {f"running {k}": sx.Running(k, after=0.25) for k in ("max", "min", "mean")}
    statistics["ever"] = sx.Exceedance(levels, ever=True)
    call = {"T": 1.0, "paths": 10, "seed": 1, "check": False}
    recording = sim.ensemble(every=0.1, record=True, **call)
    result = sim.ensemble(statistics=statistics, **call)
    for name, u in recording.recorded.items():
        found = {key: result.to_array(fields[name]) for key, fields in result.statistics.items()}
        np.testing.assert_allclose(found["ever"], (u > levels[name]).any(axis=1).mean(axis=0))
        for kind in ("max", "min", "mean"):
            expected = running(kind, recording.times, u, 0.25).mean(axis=0)
            np.testing.assert_allclose(found[f"running {kind}"], expected, atol=1e-12)
    assert_events_match_every_step(sim, sx.Probe(0.4, species="b"), 1.0, 0.1)


def test_copies_carry_their_history():
    paths = sx.Simulation(brownian(), 0.05, block_size=4).start(6, seed=1, observe=EVENTS)
    paths.values["u"] = -0.1  # This replaces the initial state.
    history, times = np.full((6, 1), -0.1), np.arange(21) / 20
    with warnings.catch_warnings(action="ignore", category=sx.AccuracyWarning):
        for t in times[1:]:
            paths.advance(t)
            history = np.column_stack([history, paths.observe({"v": PROBE})["v"]])
            if t == 0.5:
                paths.select(rows := [5, 0, 0, 3, 3, 3, 1])
                paths, history = copy.copy(paths), history[rows]
    found = paths.observe()
    np.testing.assert_array_equal(found["passage"], passage(times, history, 0.3))
    np.testing.assert_allclose(found["max"], history.max(axis=1))
    np.testing.assert_allclose(found["mean"], running("mean", times, history, 0.25))
    paths.values["u"] = 9.0
    jumped = paths.observe(EVENTS)
    assert jumped["max"] == pytest.approx(9.0)
    np.testing.assert_array_equal(jumped["passage"], np.minimum(found["passage"], 1.0))
    np.testing.assert_array_equal(jumped["mean"], found["mean"])


class Interrupting(sx.Integrator):
    def __init__(self, at=None):
        self._at, self._steps = at, 0

    def bind(self, system, dt):
        inner = sx.integrator("setdm1").bind(system, dt)

        def step(t, u, dW):
            self._steps += 1
            if self._steps == self._at:
                signal.raise_signal(signal.SIGINT)
            return inner(t, u, dW)

        return step


def ensemble(T, paths, integrator=None, comm=None, **keywords):
    integrator = integrator or Interrupting()
    sim = sx.Simulation(rod(comm=comm), 0.1, integrator=integrator, block_size=4, threads=1)
    asked = {"observe": EVENTS, "statistics": FIELDS, "every": 0.5, "check": False}
    return sim.ensemble(T, paths, seed=1, **asked | keywords)


def numbers(result):
    fields = [result.to_array(field) for field in result.statistics.values()]
    return np.concatenate([*fields, *(values.ravel() for values in result.observables.values())])


@pytest.mark.slow
def test_a_checkpoint_resumes_and_goes_on_bit_for_bit(tmp_path):
    file, counter = tmp_path / "c", Interrupting()
    with pytest.raises(KeyboardInterrupt):
        ensemble(1.0, 8, Interrupting(at=13), checkpoint=file)
    resumed = ensemble(1.0, 8, counter, checkpoint=file)
    assert 0 < counter._steps <= 7
    np.testing.assert_array_equal(numbers(resumed), numbers(ensemble(1.0, 8)))
    longer = ensemble(1.5, 12, counter := Interrupting(), checkpoint=file)
    assert counter._steps == 5 + 5 + 15
    np.testing.assert_array_equal(numbers(longer), numbers(ensemble(1.5, 12)))
    for other in [{"passage": sx.FirstPassage(PROBE, 0.4)}, {"max": PROBE}]:
        with pytest.raises(ValueError, match="another set of events"):
            ensemble(1.5, 12, checkpoint=file, observe=EVENTS | other)
    with pytest.raises(ValueError, match="another statistics"):
        ensemble(1.5, 12, checkpoint=file, statistics=FIELDS | {"ever": sx.Exceedance(0.3)})


@pytest.mark.slow
def test_ranks_may_share_the_paths_or_the_mesh(tmp_path):
    finished("events_on_ranks.py", tmp_path, ranks=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_infinite_times_are_shown_and_stored(tmp_path):
    observe = {"some": EVENTS["passage"], "none": sx.FirstPassage(PROBE, 99.0), "plain": PROBE}
    asked = {"observe": observe, "statistics": FIELDS, "output": tmp_path / "x.pvd", "check": True}
    with pytest.warns(sx.AccuracyWarning, match="the mean of the observable 'some' is off"):
        result = sx.Simulation(brownian(), 0.02).ensemble(1.0, 32, seed=1, every=0.5, **asked)
    times = result.observables["some"]
    passed = times[np.isfinite(times[:, -1]), -1]
    for text in (repr(result), result._repr_html_()):
        assert f"some, on the {len(passed)} paths where it is finite" in text
        assert f"{passed.mean():.6g}" in text and "none: infinite on all paths" in text
        assert "nan" not in text
    for error in result.errors.observables.values():
        assert np.isfinite([error.time, error.mesh, error.sampling]).all()
    [share] = result.plot_observables().axes[0].lines
    np.testing.assert_array_equal(share.get_ydata(), np.isfinite(times).mean(axis=0))
    with open(tmp_path / "x.csv") as table:
        assert [float(row["some"]) for row in csv.DictReader(table)] == times.ravel().tolist()
    result.save(tmp_path / "x.h5")
    np.testing.assert_array_equal(sx.load(tmp_path / "x.h5").observables["some"], times)
    np.testing.assert_array_equal(result.to_xarray()["some"], times)


def restricted_mean(level):
    """E min(τ, 1) for the time τ at which a Brownian motion reaches the level."""
    t = np.linspace(1e-9, 1, 10_001)
    return np.trapezoid(1 - 2 * scipy.stats.norm.sf(level / t**0.5), t)


@pytest.mark.slow
@pytest.mark.default_check
def test_the_estimated_errors_see_what_the_steps_miss():
    dt, observe = 0.01, {"max": sx.Running("max", PROBE), "t": sx.FirstPassage(PROBE, 0.5)}
    sim = sx.Simulation(brownian(), dt)
    errors = sim.ensemble(1.0, 1024, seed=1, every=1.0, observe=observe, check=True).errors
    # The 256 pilot paths show the error of a passage time only roughly, as few of them differ.
    assert errors.observables["max"].time[-1] == pytest.approx(SHIFT * dt**0.5, rel=0.2)
    late = restricted_mean(0.5 + SHIFT * dt**0.5) - restricted_mean(0.5)
    assert errors.observables["t"].time[-1] == pytest.approx(late, rel=0.5)
    with pytest.warns(sx.AccuracyWarning, match="the observable 'max' is off"):
        sx.Simulation(brownian(), 0.1).ensemble(1.0, 8, seed=1, observe={"max": observe["max"]})


@pytest.mark.slow
@pytest.mark.default_check
def test_a_late_window_of_the_check_begins_with_the_paths_history(monkeypatch):
    """The path passes the level early and upwards. Begun anew, it would cross it downwards."""
    problem = sx.Problem(sx.box(1.0, 500), drift=lambda t: 1 - 2 * t)
    seen, events = [], PilotPaths.events

    def noting(self, t, observables):
        seen.append((t, found := events(self, t, observables)))
        return found

    monkeypatch.setattr(PilotPaths, "events", noting)
    observe = {"t": sx.FirstPassage(PROBE, 0.01), "max": sx.Running("max", PROBE)}
    result = sx.Simulation(problem, 1 / 2000).run(1.0, observe=observe)
    assert "checked only from" in result.errors.notes[0]
    t, (coarse, _) = seen[-1]
    assert t == 1 and coarse.ravel() == pytest.approx([0.0105, 0.25], rel=0.01)


@pytest.mark.slow
def test_tol_holds_for_a_rough_maximum_and_a_passage_time():
    sim, tol = sx.Simulation(brownian(), tol=0.05), 0.05

    def longest_step(event):
        dt = sim.run(1.0, seed=1, every=1.0, observe={"e": event}).settings["dt"]
        return max(dt.values()) if isinstance(dt, dict) else dt

    missed = SHIFT * longest_step(sx.Running("max", PROBE)) ** 0.5
    assert tol / 5 < missed < tol  # The maximum has the root mean square 1.
    shifted = restricted_mean(0.5 + SHIFT * longest_step(sx.FirstPassage(PROBE, 0.5)) ** 0.5)
    assert shifted == pytest.approx(restricted_mean(0.5), rel=tol)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.105, 0.237, 0.6])
def test_tol_holds_for_a_passage_time_where_the_steps_are_exact(level):
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 2), drift=1.0), tol=0.01)
    result = sim.run(1.0, every=1.0, observe={"t": sx.FirstPassage(PROBE, level)})
    assert result.observables["t"][-1] == pytest.approx(level, rel=0.01)


@pytest.mark.slow
def test_tol_holds_for_the_maximum_behind_a_risk_map(tmp_path):
    sim, tol, paths = sx.Simulation(brownian(), tol=0.05), 0.05, 2000
    statistics = {"ever": sx.Exceedance(1.0, ever=True)}
    result = sim.ensemble(1.0, paths, seed=1, statistics=statistics, checkpoint=tmp_path / "c")
    missed = SHIFT * max(result.settings["dt"].values()) ** 0.5
    assert tol / 5 < missed < tol
    exact = 2 * scipy.stats.norm.sf(1 + missed)
    assert result.statistics["ever"].x.array == pytest.approx(exact, abs=3 * (exact / paths) ** 0.5)
    again = sim.ensemble(1.0, paths, seed=1, statistics=statistics, checkpoint=tmp_path / "c")
    np.testing.assert_array_equal(numbers(again), numbers(result))


@pytest.mark.slow
@pytest.mark.default_check
@pytest.mark.parametrize("check", [None, True])
def test_the_check_judges_the_fields_over_time_of_each_species(check):
    noise = sx.noise("modes", functions=[1.0])
    species = {"still": sx.Species(initial=1.0), "noisy": sx.Species(noise=noise)}
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 2), species=species), 0.1)
    asked = {"statistics": FIELDS, "observe": {"p": sx.Maximum(species="noisy")}, "check": check}
    with pytest.warns(sx.AccuracyWarning, match="the mean of the running max of 'noisy' is off"):
        result = sim.ensemble(1.0, 64, seed=1, **asked)
    assert ("The mesh was checked" in str(result)) == bool(check)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:tol =")
def test_many_steps_for_a_noisy_maximum_are_announced():
    with pytest.raises(UserWarning, match=r"tol = 0.01 needs about .* converge only as √dt"):
        sx.Simulation(brownian()).run(1.0, seed=1, observe={"max": EVENTS["max"]})


@pytest.mark.slow
@pytest.mark.parametrize("pulse_at", [None, 300])
def test_tol_finds_a_brief_peak_after_the_start_or_a_pulse(pulse_at):
    """A unit mass decays from a to b and out of b, which peaks at 1/e after one unit of time."""

    def pulse(t):
        return ufl.conditional(ufl.And(t > pulse_at, t < pulse_at + 0.125), 8, 0)

    a = sx.Species(drift=pulse) if pulse_at else sx.Species(initial=1.0)
    problem = sx.Problem(
        sx.box(1.0, 2),
        species={"a": a, "b": sx.Species()},
        extra_form=lambda u, v: (u["a"] * v["a"] + (u["b"] - u["a"]) * v["b"]) * ufl.dx,
    )
    observe = {"peak": sx.Running("max", sx.Probe(0.5, species="b"))}
    result = sx.Simulation(problem).run(4000, every=4000, observe=observe)
    assert result.observables["peak"][-1] == pytest.approx(1 / np.e, rel=0.01)


@pytest.mark.slow
def test_multilevel_finds_the_maximum_in_continuous_time():
    call = {"T": 1.0, "dt": 0.25, "refinement": 4, "rmse": 0.02, "seed": 1}
    result = sx.multilevel(brownian(), observable=sx.Running("max", PROBE), **call)
    assert result.mean == pytest.approx((2 / np.pi) ** 0.5, abs=3 * 0.02)
    with pytest.raises(ValueError, match="not reached its level by T"):
        sx.multilevel(brownian(), observable=EVENTS["passage"], **call)


def test_what_cannot_work_is_refused_with_the_alternative():
    sim = sx.Simulation(rod(), 0.1)
    for event in (sx.Running("max"), sx.Running("max", EVENTS["passage"])):
        with pytest.raises(TypeError, match="needs an observable with finite values"):
            sim.run(1.0, observe={"a": event})
    with pytest.raises(TypeError, match="must be a function"):
        sim.run(1.0, observe={"a": sx.Running("mean", 0.5)})
    with pytest.raises(TypeError, match="Move it to observe="):
        sim.ensemble(1.0, 2, statistics={"a": EVENTS["max"]})
    with pytest.raises(ValueError, match=r"start\(observe="):
        sim.start(2, seed=1, observe=EVENTS).observe({"max": sx.Running("min", PROBE)})
    with pytest.raises(ValueError, match="Use ensemble"):
        sim.start(2, seed=1).result(FIELDS)
    with pytest.raises(ValueError, match="Use one of 'max'"):
        sx.Running("sum", PROBE)
    with pytest.raises(ValueError, match="before the start"):
        sx.Running("max", PROBE, after=-1)
    with pytest.raises(TypeError, match="True or False"):
        sx.Exceedance(0.5, "no")
