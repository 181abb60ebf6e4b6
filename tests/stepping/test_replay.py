"""A replayed step must give the path of the Python loop, and all else must stay in that loop."""

import functools
import itertools
import math
import signal

import numpy as np
import pytest
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx import _registry
from sepdes_fenicsx._diagnostics import plan_pilots
from sepdes_fenicsx._linalg import kernels
from sepdes_fenicsx._stepping import BlockStepper, ReplayCache, step_replay
from sepdes_fenicsx.testing import _replay_check, check_integrator
from tests.helpers.kit_reports import rejection
from tests.helpers.processes import finished

DT, STEPS = 0.002, 24
DECLARED = [
    name
    for name, points in _registry.installed("integrator").items()
    if points[0].module.startswith("sepdes_plugins.") and points[0].load().replayable
]


def problem(domain=None, **changes):
    given = {
        "diffusivity": 0.02,
        "drift": lambda u, t: u - u**3 + ufl.sin(40 * t),
        "noise": "white",
        "noise_coefficient": lambda u, t: 0.1 * u * (1 + 20 * t),
        "initial": 0.5,
    }
    return sx.Problem(domain or sx.box(1.0, 12), **given | changes)


def steppers(problem, paths=range(3), dt=DT, **keywords):
    """One that never replays and one that does so at once, with the cache of the latter."""
    scheme, cache = sx.Simulation(problem, dt, threads=1, **keywords)._scheme, ReplayCache(0)
    caches = ReplayCache(math.inf), cache
    return *(BlockStepper(scheme, 5, paths, replays=c) for c in caches), cache


def refusal(problem, **keywords):
    """Compares the two loops bit for bit. Gives the reason against a replay, or else ""."""
    in_python, replayed, cache = steppers(problem, **keywords)
    in_python.advance_to(STEPS)
    for stop in 7, 8, STEPS:
        replayed.advance_to(stop)
    assert replayed.index == STEPS and np.array_equal(replayed.u, in_python.u)
    for replay in cache.replays.values():
        assert replay.is_verified != bool(replay.refusal)
        return replay.refusal
    return "not tried"


def declaring(make_step):
    """An integrator whose step is `make_step(system, setdm1's step)`."""

    class Declared(sx.Integrator):
        replayable = True

        def bind(self, system, dt):
            return make_step(system, sx.integrator("setdm1").bind(system, dt))

    return Declared()


def test_the_default_integrator_gives_the_same_bits():
    assert refusal(problem(), paths=range(1)) == ""


@pytest.mark.slow
@pytest.mark.parametrize("name", DECLARED)
def test_built_in_integrators_with_and_without_boundary_data(name):
    assert {"setdm1", "shark", "semi-implicit"} <= set(DECLARED)
    assert refusal(problem(), integrator=name, paths=range(1), discretization="lumped") == ""
    data = {"left": sx.Dirichlet(1.0), "right": sx.Robin(1.0, 0.3)}
    assert refusal(problem(boundary=data), integrator=name, paths=[9, 2, 4]) == ""


def two_species():
    u = sx.Species(diffusivity=0.1, drift=lambda u, v: v - u, noise="white")
    v = sx.Species(diffusivity=0.2, drift=lambda u: -u, noise="matern", initial=1.0)
    return sx.Problem(sx.box(1.0, 12), species={"u": u, "v": v})


def cahn_hilliard(domain, noise):
    def form(u, v):
        fluxes = ufl.dot(ufl.grad(u["mu"]), ufl.grad(v["u"]))
        fluxes -= ufl.dot(ufl.grad(u["u"]), ufl.grad(v["mu"]))
        return (fluxes + (u["mu"] + u["u"]) * v["mu"]) * ufl.dx

    u = sx.Species(noise=noise, noise_flux=0.05, initial=0.1)
    mu = sx.Species(algebraic=True, drift=lambda u: u**3)
    return sx.Problem(domain, species={"u": u, "mu": mu}, extra_form=form)


def with_table():
    table = sx.table([0.0, 0.02, 1.0], [1.0, -3.0, 2.0])
    return problem(drift=lambda u, t: table(t) * u)


def periodic(cells, **changes):
    shape = "quadrilateral" if len(cells) == 2 else None
    return problem(sx.box([1.0] * len(cells), cells, periodic=True, cell_type=shape), **changes)


SPECTRAL = {"discretization": "spectral", "integrator": "shark"}
REPLAYED = {
    "spectral, in 2D": (lambda: periodic([6, 6], noise="gaussian-spectrum"), SPECTRAL),
    "spectral, by FFT and with a flux": (
        lambda: periodic([256], flux=lambda u: ufl.as_vector([u**2 / 2])),
        SPECTRAL | {"paths": [2]},
    ),
    "no noise": (lambda: sx.Problem(sx.box(1.0, 12), drift=lambda u: -u, initial=1.0), {}),
    "matern": (lambda: problem(noise="matern"), {}),
    "modes": (lambda: problem(noise=sx.noise("modes", functions=[1.0, lambda x: x[0]])), {}),
    "cosines in 2D": (lambda: problem(sx.box([1.0, 1.0], 6), noise="gaussian-spectrum"), {}),
    "a table in t": (with_table, {}),
    "zero at the boundary": (lambda: problem(boundary={"left": sx.Dirichlet(0.0)}), {}),
    "l2": (problem, {"projection": "l2"}),
    "noise_dt": (problem, {"noise_dt": DT / 3}),
    "graded steps": (problem, {"dt": {5 * DT: DT / 2, 1: 2 * DT}, "noise_dt": DT / 2}),
    "leja": (problem, {"backend": "leja", "discretization": "lumped"}),
    "leja, one path": (problem, {"backend": "leja", "discretization": "lumped", "paths": [3]}),
    "rational": (problem, {"backend": "rational", "paths": range(21)}),
    "two species": (two_species, {}),
    "a flux": (lambda: problem(flux=lambda u: ufl.as_vector([u**2 / 2])), {}),
    "an algebraic species": (
        lambda: cahn_hilliard(sx.box(12.0, 12), "white"),
        {"integrator": "semi-implicit"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REPLAYED)
def test_what_is_replayed(name):
    make, keywords = REPLAYED[name]
    assert refusal(make(), **keywords) == ""


class OwnNoise(sx.Noise):
    def bind(self, space):
        x = space.points[0]
        return sx.Sampler(lambda brownian: x[:, None] * brownian.increments(1), lambda: x**2)


class OwnBackend(sx.Backend):
    def bind(self, operator, dt):
        return sx.backend("dense").bind(operator, dt)


def switching(u, t):
    return ufl.conditional(t < 10 * DT, u, -u)


NOT_REPLAYED = {
    "a user's noise": ({"noise": OwnNoise()}, {}, "not built in"),
    "a user's backend": ({}, {"backend": OwnBackend()}, "not built in"),
    "a backend that iterates": ({}, {"backend": "krylov"}, "cannot be recorded"),
    "moving data": ({"boundary": {"left": sx.Dirichlet(lambda t: 9 * t)}}, {}, "boundary data"),
    "a switch": ({"drift": switching}, {}, "switches"),
    "A varies": ({"diffusivity": lambda t: 0.02 + t}, {}, "not tried"),
    "a process": (
        {"drift": lambda eta: eta, "parameters": {"eta": sx.OrnsteinUhlenbeck(2.0, 1.0)}},
        {},
        "not tried",
    ),
    "no declaration": ({}, {"integrator": "tamed"}, "not tried"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOT_REPLAYED)
def test_what_stays_in_python(name):
    changes, keywords, reason = NOT_REPLAYED[name]
    assert reason in refusal(problem(**changes), **keywords)


@pytest.mark.slow
def test_a_split_mesh_stays_in_python():
    finished("split_replay.py", ranks=2)


def with_state(system, step):
    def remembering(t, u, dW):
        before, system.state["u"] = system.state.get("u", u), u
        return step(t, u, dW) + 0.1 * (u - before)

    return remembering


def with_closure(system, step):
    past = []

    def remembering(t, u, dW):
        past.append(u)
        return step(t, u, dW) + 0.1 * (u - past[-2:][0])

    return remembering


def alternating(system, step):
    signs = iter([1.0, -1.0] * 9999)
    return lambda t, u, dW: step(t, u, next(signs) * dW)


def into_own_array(system, step):
    def writing(t, u, dW):
        out = np.zeros(u.shape)
        return sx.combine([(1.0, step(t, u, dW))], out)

    return writing


def with_reused_array(system, step):
    """Its two uses add nothing in the steps that are compared."""
    late, weight = system.pointwise(lambda t: ufl.max_value(t - 10 * DT, 0)), np.zeros(1)

    def reusing(t, u, dW):
        weight[:] = 1
        first = weight * late(t, u)
        weight[:] = 2
        return step(t, u, dW) + first + weight * late(t, u)

    return reusing


FALSE_DECLARATIONS = {
    "a branch on t": lambda _, step: lambda t, u, dW: step(t, u, dW if t < 10 * DT else 0 * dW),
    "a function of t": lambda _, step: lambda t, u, dW: step(t, u, math.cos(t) * dW),
    "a function of u": lambda _, step: lambda t, u, dW: np.tanh(step(t, u, dW)),
    "a conversion": lambda _, step: lambda t, u, dW: step(t, np.asarray(u), dW),
    "a norm": lambda system, step: lambda t, u, dW: step(t, u, dW / (1 + system.norm(u))),
    "a split": lambda system, _: lambda t, u, dW: system.split(integrator=HALVES),
    "system.state": with_state,
    "a memory in a closure": with_closure,
    "alternating steps": alternating,
    "an array of its own": into_own_array,
    "an array that changes after its use": with_reused_array,
}
HALVES = sx.integrator("setdm0")


@pytest.mark.parametrize("name", FALSE_DECLARATIONS)
def test_a_false_declaration_falls_back_to_python(name):
    assert refusal(problem(), integrator=declaring(FALSE_DECLARATIONS[name])) not in (
        "",
        "not tried",
    )


def test_a_failed_recording_leaves_nothing_in_the_boundary_data():
    def make_step(system, _):
        def own(t, u, dW):
            clipped = np.maximum(u + DT * system.apply(u), -5)
            return clipped + 1e-9 * system.apply(u[:, :1].copy())

        return own

    equation = problem(boundary={"left": sx.Dirichlet(1.0)})
    assert "numpy.maximum" in refusal(equation, integrator=declaring(make_step))


def test_a_recorded_block_that_reaches_a_later_step_is_an_error():
    past = []

    def make_step(system, step):
        def own(t, u, dW):
            past.append(step(t, u, dW))
            return sx.combine([(0.5, v) for v in past[-2:]])

        return own

    _, stepper, _ = steppers(problem(), integrator=declaring(make_step))
    with pytest.raises(sx.PluginError, match="replayable = False"):
        stepper.advance_to(STEPS)


def fading(bind):
    """Wraps a bind so that its results shrink after ten calls."""

    def new_bind(*arguments):
        bound, calls = bind(*arguments), itertools.count()
        return lambda *blocks: bound(*blocks) * (1.0 if next(calls) < 10 else 0.9)

    return new_bind


def test_a_bind_that_is_replaced_later_is_not_replayed():
    class Decorated(type(sx.integrator("setdm1"))): ...

    Decorated.bind = fading(Decorated.bind)
    integrator = sx.integrator("setdm1")
    integrator.bind = fading(integrator.bind)
    for patched in Decorated(), integrator:
        assert "replaced" in refusal(problem(), integrator=patched)

    backend, noise = sx.backend("dense"), sx.noise("white")
    backend.bind, noise.bind = functools.partial(backend.bind), functools.partial(noise.bind)
    assert "not built in" in refusal(problem(), backend=backend)
    assert "not built in" in refusal(problem(noise=noise))


@pytest.mark.default_check
def test_the_check_of_a_long_run_allows_for_its_replay():
    def checked_steps(equation, **keywords):
        scheme = sx.Simulation(equation, DT, **keywords)._scheme
        return sum(map(len, plan_pilots(scheme, range(10**8), 1, thorough=False).spans))

    in_python = sx.integrator("setdm1")
    in_python.replayable = False
    unchanged = checked_steps(problem(), integrator=in_python)
    assert checked_steps(problem(), backend=OwnBackend()) == unchanged
    assert 0 < checked_steps(problem()) < unchanged / 5  # A replay is about five times as fast.


def test_arithmetic_on_times_and_blocks():
    def make_step(system, step):
        def own(t, u, dW):
            later = t
            later += DT / 3  # It must leave t as it is.
            v = step(t, u, dW + system.draw()) - system.drift(later, u) * (t / 7)
            v[1:] += v[:-1] / 50  # NumPy reads all of the right side first.
            v[[0, 3]] = -u[[5, 5]]
            return sx.combine([(t, u), (np.arange(3) / 99, v), (0.9 - t, v.copy())])

        return own

    assert refusal(problem(), integrator=declaring(make_step)) == ""


def test_a_matrix_that_is_made_in_each_step_and_a_function_that_is_called_back():
    reverse = kernels.recordable(lambda x: np.tanh(x[::-1]))

    def make_step(system, step):
        def own(t, u, dW):
            matrix = sx.Matrix(np.eye(len(u)) + np.eye(len(u), k=-1) / 9)
            return matrix @ step(t, u, dW) + reverse(u) / 99

        return own

    assert refusal(problem(), integrator=declaring(make_step)) == ""


def test_python_takes_the_steps_in_which_a_block_is_not_zero():
    def make_step(system, step):
        late = system.pointwise(lambda t: ufl.max_value(t - 10 * DT, 0))
        return lambda t, u, dW: step(t, u, dW) / (2 if late(t, u).any() else 1)

    assert refusal(problem(), integrator=declaring(make_step)) == ""


@pytest.mark.slow
def test_the_check_finds_a_change_that_comes_late():
    def make_step(system, step):
        signs = iter([1.0] * 500 + [-1.0] * 9999)
        return lambda t, u, dW: step(t, u, next(signs) * dW)

    [honest], [late] = map(_replay_check.check, [sx.integrator("setdm1"), declaring(make_step)])
    assert honest.passed and late.failed


@pytest.mark.slow
def test_the_report_names_what_cannot_be_replayed():
    class Tamed(type(sx.integrator("setdm1"))):
        replayable = True

        def bind(self, system, dt):
            step = super().bind(system, dt)
            return lambda t, u, dW: np.minimum(step(t, u, dW), 1e9)

    assert "numpy.minimum" in rejection(check_integrator, Tamed(), "replay")


def test_a_new_bind_does_not_inherit_the_declaration():
    class Renamed(type(sx.integrator("setdm1"))):
        order = 0.4

    class Rebound(Renamed):
        def bind(self, system, dt): ...

    class Mixin:
        def bind(self, system, dt): ...

    class Mixed(Mixin, Renamed): ...

    assert Renamed.replayable and not Rebound.replayable and not Mixed.replayable


def test_a_blow_up_is_reported_at_the_same_step():
    *both, cache = steppers(problem(drift=lambda u, t: 9 * u**2, initial=1.0))
    found = []
    for stepper in both:
        with pytest.raises(sx.BlowUpError) as error:
            stepper.advance_to(1000)
        found.append((str(error.value), stepper.index, stepper.u.tolist()))
    assert found[0] == found[1] and found[0][1] > 20
    assert all(replay.is_verified for replay in cache.replays.values())


@pytest.mark.slow
def test_ensembles_with_blocks_threads_frames_and_events(monkeypatch):
    replayed, run = [], step_replay.StepReplay.run
    monkeypatch.setattr(
        step_replay.StepReplay, "run", lambda *given: replayed.append(given[1]) or run(*given)
    )
    sim, results = sx.Simulation(problem(), DT, threads=2, block_size=4), []
    observe = {"peak": sx.Maximum()}
    for limit in 0, step_replay.MAX_VALUES:
        monkeypatch.setattr(step_replay, "MAX_VALUES", limit)
        for more in {}, {"observe": observe}:
            results.append(sim.ensemble(0.8, 34, seed=1, every=0.1, record=True, **more))
        assert bool(replayed) == bool(limit)
    assert len({paths[0] for paths in replayed}) > 2  # Later blocks use the same recordings.
    for result in results[1:]:
        assert np.array_equal(result.recorded["u"], results[0].recorded["u"])
    assert np.array_equal(results[1].observables["peak"], results[3].observables["peak"])


@pytest.mark.slow
def test_each_block_keeps_its_own_parameters(monkeypatch):
    equation = problem(drift=lambda u, rate: -rate * u, parameters={"rate": 1.0})
    sim = sx.Simulation(equation, DT, threads=1, block_size=2)
    options = {"seed": 1, "every": 1.0, "record": True, "parameters": {"rate": [1, 2, 3, 4]}}
    replayed = sim.ensemble(1.0, 4, **options).recorded["u"]
    monkeypatch.setattr(step_replay, "MAX_VALUES", 0)
    assert np.array_equal(replayed, sim.ensemble(1.0, 4, **options).recorded["u"])


def test_a_short_run_records_nothing(monkeypatch):
    monkeypatch.setattr(step_replay.StepReplay, "verify", lambda *_: pytest.fail("It recorded."))
    assert sx.Simulation(problem(), DT).run(100 * DT, seed=1).times[-1] == 100 * DT


def test_an_interrupt_ends_an_endless_replay():
    _, stepper, _ = steppers(problem(noise_coefficient=0.1))
    stepper.advance_to(STEPS)
    handler = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
            stepper.advance_to(10**12)
    finally:
        signal.signal(signal.SIGVTALRM, handler)


@pytest.mark.slow
def test_noise_that_is_sampled_for_several_steps_is_that_of_single_steps():
    noise = sx.noise("matern", length=2.0)
    equation = cahn_hilliard(sx.box([42.0, 42.0], 42), noise)
    options = {"dt": {0.65: 0.05, 9: 0.1}, "integrator": "semi-implicit", "paths": [4]}
    straight, paused, _ = steppers(equation, **options)
    single = BlockStepper(straight.scheme, 5, [4])
    assert straight._batched
    single._batched = None
    for stepper in straight, single:
        stepper.advance_to(STEPS)
    paused.advance_to(11)
    resumed = BlockStepper(straight.scheme, 5, [4], paused.state())
    resumed.advance_to(STEPS)
    assert np.array_equal(resumed.u, straight.u)
    assert np.abs(straight.u - single.u).max() < 1e-12 < 1e-3 < np.ptp(single.u[:1000])


@pytest.mark.slow
@pytest.mark.parametrize("cells, paths", [([12], 273), ([7, 6], 97), ([70], 67)])
def test_wide_blocks_are_replayed_in_panels_unless_they_call_an_fft(cells, paths):
    shape = "quadrilateral" if len(cells) == 2 else None
    domain = sx.box([1.0] * len(cells), cells, periodic=True, cell_type=shape)
    noise = sx.noise("cosine", eigenvalues=np.ones([2] * len(cells)))
    equation = problem(domain, noise=noise, noise_coefficient=0.1)
    *both, cache = steppers(equation, range(paths), discretization="spectral", integrator="shark")
    for stepper in both:
        stepper.advance_to(3)
        stepper.advance_to(STEPS)
    [replay] = cache.replays.values()
    assert replay.is_verified and len(replay.panels) == {273: 3, 97: 3, 67: 1}[paths]
    assert np.array_equal(both[0].u, both[1].u)


@pytest.mark.slow
def test_a_blow_up_in_a_later_panel_is_reported_at_the_same_step():
    *both, cache = steppers(problem(drift=lambda u: 9 * u**2, initial=0.01), range(300))
    found = []
    for stepper in both:
        stepper.u[:, 200] = 1.0
        with pytest.raises(sx.BlowUpError) as error:
            stepper.advance_to(1000)
        found.append((error.value.path, stepper.index, stepper.u.tolist()))
    [replay] = cache.replays.values()
    assert found[0] == found[1] and found[0][0] == 200
    assert replay.is_verified and replay.panels[0].stop <= 200


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_later_calls_reuse_the_recording_with_their_own_seed_and_options(monkeypatch, threads):
    def final(sim, seed):
        options = {"seed": seed, "every": 40 * DT, "record": True, "check": False}
        return sim.ensemble(40 * DT, 1000, **options).recorded["u"]

    def simulation(moments):
        integrator = sx.integrator("shark", moments=moments)
        equation = problem(noise_coefficient=0.1)
        return sx.Simulation(equation, DT, integrator=integrator, threads=threads)

    sim = simulation(2)
    final(sim, 1)
    recorded = {replay for replay in sim._scheme.replays.replays.values() if replay.is_verified}
    other_seed = final(sim, 2)
    assert recorded & {*sim._scheme.replays.replays.values()}
    sim._scheme.integrator.moments = 3
    other_option = final(sim, 2)
    monkeypatch.setattr(step_replay, "MAX_VALUES", 0)
    assert np.array_equal(other_seed, final(simulation(2), 2))
    assert np.array_equal(other_option, final(simulation(3), 2))


@pytest.mark.slow
def test_started_paths_ignore_the_recording_of_a_call_with_another_option():
    def final(with_other_call):
        integrator = sx.integrator("convolution", moments=1)
        equation = problem(noise_coefficient=0.1)
        sim = sx.Simulation(equation, DT, integrator=integrator, threads=1)
        paths = sim.start(4, seed=1)
        integrator.moments = 3
        if with_other_call:
            sim.ensemble(1000 * DT, 4, seed=2, check=False)
        paths.advance(1000 * DT)
        return paths.values["u"]

    assert np.array_equal(final(True), final(False))


@pytest.mark.slow
def test_later_calls_do_not_replay_the_parameters_of_earlier_ones(monkeypatch):
    equation = problem(drift=lambda u, rate: -rate * u, parameters={"rate": 1.0})
    sim, results = sx.Simulation(equation, DT, threads=1), []
    for limit in step_replay.MAX_VALUES, 0:
        monkeypatch.setattr(step_replay, "MAX_VALUES", limit)
        calls = enumerate([1.0, 2.0, 2.0, [3.0, 4.0], 1.0])
        ends = [sim.ensemble(1.0, 2, seed=k, parameters={"rate": r}, check=False) for k, r in calls]
        results.append([end.mean.x.array for end in ends])
    assert np.array_equal(*results)
