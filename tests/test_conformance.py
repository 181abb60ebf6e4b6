"""The kit passes every built-in and other correct plugins, and rejects faulty ones."""

import dataclasses
import itertools
import re

import numpy as np
import pytest
import scipy.sparse
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx import _registry
from sepdes_fenicsx.testing import check_backend, check_integrator, check_noise

CHECKS = {"integrator": check_integrator, "noise": check_noise, "backend": check_backend}
BUILT_IN = [
    (kind, name)
    for kind in CHECKS
    for name, points in _registry.installed(kind).items()
    if points[0].module.startswith("sepdes_plugins.")
]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), BUILT_IN)
def test_built_in_passes(kind, name):
    assert f"{name!r} passed all" in CHECKS[kind](name)


def test_options_go_with_a_name():
    # A truncated expansion lacks some covariance, and says so.
    assert "passed all" in check_noise("kernel", fraction=0.8)
    with pytest.raises(TypeError, match="Options go with a name"):
        check_noise(sx.noise("matern"), length=0.3)


def rejection(check, plugin, name):
    """The line of the report on which `name` fails."""
    with pytest.raises(AssertionError) as error:
        check(plugin)
    found = re.search(rf"^FAIL  {name}.*: expected .+; measured .+$", str(error.value), re.M)
    assert found, error.value
    return found[0]


def scheme(formula, **record):
    """An integrator from formula(system, dt, t, u, dW)."""

    def bind(self, system, dt):
        return lambda t, u, dW: formula(system, dt, t, u, dW)

    return type(formula.__name__, (sx.Integrator,), {"bind": bind, **record})()


def euler(s, dt, t, u, dW):
    return s.exponential(dt)(u + dt * s.drift(t, u) + s.noise(t, u, dW))


def explicit_euler(s, dt, t, u, dW):
    return u + dt * (s.apply(u) + s.drift(t, u)) + s.noise(t, u, dW)


def strang(s, dt, t, u, dW):
    half = s.exponential(dt / 2)
    v = half(u)
    return half(v + dt * s.drift(t + dt / 2, v) + s.noise(t, v, dW))


def etd2rk(s, dt, t, u, dW):
    propagate, F = s.exponential(dt), dt * s.drift(t, u)
    v = propagate(u + s.noise(t, u, dW), F)
    return v + propagate(0 * u, 0 * u, dt * s.drift(t + dt, v) - F)


def bdf2_maruyama(s, dt, t, u, dW):
    F, G, old = dt * s.drift(t, u), s.noise(t, u, dW), dict(s.state)
    s.state.update(u=u, F=F, G=G)
    if not old:
        return s.resolvent(dt)(u + F + G)
    return s.resolvent(2 * dt / 3)((4 * u - old["u"] + 4 * F - 2 * old["F"] + 3 * G - old["G"]) / 3)


def root_tamed(s, dt, t, u, dW):
    F = s.drift(t, u)
    return s.exponential(dt)(u + s.noise(t, u, dW), dt / (1 + dt**0.5 * s.norm(F)) * F)


def pointwise(term, time=lambda t, dt: t, **record):
    """The integrator E(u + term), for a term that is made from dt."""

    def bind(self, system, dt):
        propagate, change = system.exponential(dt), system.pointwise(term(dt))
        return lambda t, u, dW: propagate(u + change(time(t, dt), u, dW))

    return type(term.__name__, (sx.Integrator,), {"bind": bind, **record})()


def milstein(dt):
    return lambda f, b, b_db, c, dW: dt * f + b * dW + b_db * (dW**2 - dt * c) / 2


def tamed_by_the_state(dt):
    """Its order shows only with the shorter steps of the second try."""
    return lambda u, f, b, dW: (dt * f + b * dW) / (1 + dt**0.5 * u * u)


def balanced(dt):
    return lambda f, b, dW: (dt * f + b * dW) / (1 + dt * abs(f) + abs(b * dW))


FIRST_ORDER = {"order": 1.0, "additive_order": 1.0, "needs": ("commuting-noise",)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "plugin",
    [
        scheme(root_tamed),
        pointwise(tamed_by_the_state),
        pointwise(balanced),
        pointwise(milstein, lambda t, dt: t + dt, **FIRST_ORDER),
    ],
    ids=str,
)
def test_correct_schemes_with_late_orders_or_other_times_pass(plugin):
    assert "passed all" in check_integrator(plugin)


@pytest.mark.parametrize("formula", [explicit_euler, strang, etd2rk, bdf2_maruyama])
def test_other_correct_schemes_pass(formula):
    assert "passed all" in check_integrator(scheme(formula, additive_order=1.0))


def no_dt_on_the_drift(s, dt, t, u, dW):
    return s.exponential(dt)(u + s.drift(t, u) + s.noise(t, u, dW))


def drift_a_little_off(s, dt, t, u, dW):
    return s.exponential(dt)(u + 1.05 * dt * s.drift(t, u) + s.noise(t, u, dW))


def couples_paths(s, dt, t, u, dW):
    F = s.drift(t, u)
    return s.exponential(dt)(u + dt * F / (1 + dt * s.norm(F).max()) + s.noise(t, u, dW))


def changes_u(s, dt, t, u, dW):
    u += dt * s.drift(t, u) + s.noise(t, u, dW)
    return s.exponential(dt)(u)


def keeps_a_list(s, dt, t, u, dW):
    s.state["times"] = [t, dt]
    return euler(s, dt, t, u, dW)


def crashes(s, dt, t, u, dW):
    return s.no_such_method(u)


class NoItoCorrection(sx.Integrator):
    def bind(self, system, dt):
        propagate = system.exponential(dt)
        change = system.pointwise(lambda f, b, b_db, dW: dt * f + b * dW + b_db * dW**2 / 2)
        return lambda t, u, dW: propagate(u + change(t, u, dW))


class DropsBoundaryData(sx.Integrator):
    def bind(self, system, dt):
        propagate = system.exponential(dt)
        whole = system.pointwise(lambda u, f, b, dW: u + dt * f + b * dW)
        return lambda t, u, dW: propagate(whole(t, u, dW))


class MemoryInAClosure(sx.Integrator):
    def bind(self, system, dt):
        propagate, memory = system.exponential(dt), {}

        def step(t, u, dW):
            F = dt * system.drift(t, u)
            before, memory["F"] = memory.get("F", F), F
            return propagate(u + system.noise(t, u, dW), F, F - before)

        return step


def splitting(dt):
    """Of order 1 only where b is linear."""
    return lambda u, f, b, c, dW: (u + dt * f) * ufl.exp(b / u * (dW - b / u * dt * c / 2)) - u


def b_at_time_zero(s, dt, t, u, dW):
    return s.exponential(dt)(u + dt * s.drift(t, u) + s.noise(0.0, u, dW))


def milstein_by_own_derivative(dt):
    return lambda f, b, db, c, dW: dt * f + b * dW + b * db * (dW**2 - dt * c) / 2


def db_for_b(dt):
    return lambda u, f, b, db, dW: dt * f + ufl.conditional(ufl.eq(db, 0), b, db * u) * dW


class CountsItsSteps(sx.Integrator):
    def bind(self, system, dt):
        times = itertools.count(0.0, dt)
        return lambda t, u, dW: euler(system, dt, next(times), u, dW)


class KeepsItsStepOnSelf(sx.Integrator):
    def bind(self, system, dt):
        self.dt = dt
        return lambda t, u, dW: euler(system, self.dt, t, u, dW)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plugin", "check"),
    [
        (scheme(no_dt_on_the_drift), "limit, additive"),
        (scheme(drift_a_little_off), "mean, additive"),
        (NoItoCorrection(), "mean, geometric"),
        (scheme(euler, order=0.75), "strong order, geometric"),
        (scheme(euler, additive_order=1.5), "strong order, additive"),
        (pointwise(splitting, order=1.0, needs=("vanishing-noise",)), "strong order, nonlinear"),
        (scheme(b_at_time_zero), "limit, terms that change in time"),
        (pointwise(milstein_by_own_derivative, **FIRST_ORDER), "strong order, shared"),
        (pointwise(db_for_b), "limit, nonlinear"),
        (CountsItsSteps(), "memory"),
        (KeepsItsStepOnSelf(), "separate binds"),
        (DropsBoundaryData(), "steady boundary data"),
        (scheme(couples_paths), "independent paths"),
        (scheme(changes_u), "inputs unchanged"),
        (MemoryInAClosure(), "memory"),
        (scheme(keeps_a_list), "state can be saved"),
    ],
    ids=str,
)
def test_faulty_scheme_fails(plugin, check):
    rejection(check_integrator, plugin, check)


def test_an_overstated_order_is_given_beside_the_measured_one():
    line = rejection(check_integrator, scheme(euler, order=1.0), "strong order, geometric")
    assert "expected order 1 " in line
    assert float(re.search(r"measured (\S+)", line)[1]) == pytest.approx(0.5, abs=0.1)


def test_a_crash_is_a_failure_with_its_place():
    line = rejection(check_integrator, scheme(crashes), "additive noise")
    assert "no_such_method" in line and "test_conformance.py, line" in line


class Altered(sx.Noise):
    """Matérn noise with some fields of its sampler replaced."""

    def __init__(self, **changes):
        self.changes = changes

    def bind(self, space):
        good = sx.noise("matern", length=0.6, variance=1.7).bind(space)
        return dataclasses.replace(good, **{k: v(good) for k, v in self.changes.items()})


class ClaimsAnyMesh(Altered):
    mesh_independent = True


class OnlyIn(Altered):
    def __init__(self, dim):
        super().__init__()
        self.dim = dim

    def bind(self, space):
        if space.bounds.shape[1] != self.dim:
            raise ValueError("not in this dimension")
        return super().bind(space)


class Waves(sx.Noise):
    """A correct model, but for where it keeps its modes."""

    def __init__(self, key):
        self.key, self.modes = key, {}

    def bind(self, space):
        key, x = self.key(space), space.points[0]
        if key is None or key not in self.modes:
            self.modes[key] = np.column_stack([np.cos(3 * x), np.sin(3 * x)])
        return sx.Sampler(
            lambda brownian: self.modes[key] @ brownian.increments(2),
            lambda: np.ones(len(x)),
            lambda x, y: np.cos(3 * (x[0] - y[0])),
        )


def own_generator(good):
    rng = np.random.default_rng(3)
    return lambda b: rng.permutation(good.sample(b), axis=1)


@pytest.mark.parametrize(
    ("plugin", "check"),
    [
        (Altered(sample=lambda s: lambda b: np.sqrt(b.dt) * s.sample(b)), "scaling with the step"),
        (Altered(variance=lambda s: lambda: 1.15 * s.variance()), "local variance"),
        (Altered(covariance=lambda s: lambda x, y: s.covariance(1.5 * x, 1.5 * y)), "covariance"),
        (Altered(covariance=lambda s: lambda x, y: 2 * s.covariance(x, y)), "covariance"),
        (Altered(sample=lambda s: lambda b: s.sample(b) + 0.2 * b.dt), "mean"),
        (Altered(sample=own_generator), "reproducibility"),
        (Waves(lambda space: None), "separate binds"),
        (Waves(lambda space: space.points.shape), "covariance on a second mesh"),
        (ClaimsAnyMesh(), "mesh independence"),
        (OnlyIn(4), "sampling"),
        (sx.noise("modes", functions=[0.0]), "sampling"),
    ],
)
def test_faulty_noise_fails(plugin, check):
    rejection(check_noise, plugin, check)


def test_noise_may_refuse_a_dimension():
    report = check_noise(OnlyIn(2))
    assert "skip  1D: refused" in report and "ok    covariance, 2D" in report


def test_noise_may_vanish_on_a_line():
    assert "skip  1D" in check_noise("modes", functions=[lambda x: np.sin(x[1])], eigenvalues=[2])


class IgnoresTol(sx.Backend):
    """Good enough for the default tolerance, but no better when asked."""

    def bind(self, operator, dt):
        propagate = sx.backend("dense").bind(operator, dt)
        return lambda *vectors: (1 + 1e-9) * propagate(*vectors)


class RefusesAbove(sx.Backend):
    def __init__(self, limit, tol=1e-8):
        super().__init__(tol)
        self.limit = limit

    def bind(self, operator, dt):
        if np.linalg.norm(operator.apply(np.eye(operator.size), dt), 2) > self.limit:
            raise sx.ToleranceError("too stiff")
        return sx.backend("dense").bind(operator, dt)


class AssumesSymmetry(sx.Backend):
    def bind(self, operator, dt):
        K = operator.stiffness.csr
        return sx.backend("dense").bind(sx.Operator(operator.mass, sx.Matrix((K + K.T) / 2)), dt)


class OverwritesItsInput(sx.Backend):
    def bind(self, operator, dt):
        propagate = sx.backend("dense").bind(operator, dt)
        return lambda *vectors: np.positive(propagate(*vectors), out=vectors[0])


class Rebuilds(sx.Backend):
    """It works on the A that `generator` makes of the dense M and K."""

    def __init__(self, generator, tol=1e-8):
        super().__init__(tol)
        self.generator = generator

    def bind(self, operator, dt):
        M, K = operator.mass.csr.toarray(), operator.stiffness.csr.toarray()
        wrong = sx.Matrix(scipy.sparse.csr_array(-M @ self.generator(M, K)))
        return sx.backend("dense").bind(sx.Operator(operator.mass, wrong), dt)


def mass_on_the_wrong_side(M, K):
    lumped = np.count_nonzero(M) == len(M)
    return -K / M.diagonal() if lumped else -np.linalg.solve(M, K)


def tridiagonal(M, K):
    return -np.linalg.solve(M, np.triu(np.tril(K, 1), -1))


class Caches(sx.Backend):
    def __init__(self, key, tol=1e-8):
        super().__init__(tol)
        self.key, self._known = key, {}

    def bind(self, operator, dt):
        if (key := self.key(operator, dt)) not in self._known:
            self._known[key] = sx.backend("dense").bind(operator, dt)
        return self._known[key]


class KeepsItsPropagatorOnSelf(sx.Backend):
    def bind(self, operator, dt):
        self._propagate = sx.backend("dense").bind(operator, dt)
        return lambda *vectors: self._propagate(*vectors)


class KeepsItsFirstWidth(sx.Backend):
    def bind(self, operator, dt):
        propagate, first = sx.backend("dense").bind(operator, dt), {}
        return lambda *v: propagate(*v)[:, : first.setdefault("width", v[0].shape[1])]


class StopsAtAZeroVector(sx.Backend):
    def bind(self, operator, dt):
        propagate = sx.backend("dense").bind(operator, dt)
        return lambda *vectors: propagate(*vectors) * vectors[0].any(axis=0)


class ClaimsMatrixFree(type(sx.backend("dense"))):
    matrix_free = True


@pytest.mark.parametrize(
    ("plugin", "check"),
    [
        (IgnoresTol(), "stiff .* tol = 1e-11"),
        (RefusesAbove(0), "mild"),
        (AssumesSymmetry(), "non-normal"),
        (OverwritesItsInput(), "inputs unchanged"),
        (Rebuilds(mass_on_the_wrong_side), "graded with lumped mass"),
        (Rebuilds(tridiagonal), "circulating"),
        (Caches(lambda operator, dt: operator), "one operator at several steps"),
        (Caches(lambda operator, dt: (operator, round(dt, 8))), "one operator at several steps"),
        (Caches(lambda operator, dt: (operator.size, dt)), "several operators at one step"),
        (KeepsItsPropagatorOnSelf(), "one operator at several steps"),
        (KeepsItsFirstWidth(), "reuse"),
        (StopsAtAZeroVector(), "vectors that are zero"),
        (ClaimsMatrixFree(), "differing by path"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_faulty_backend_fails(plugin, check):
    rejection(check_backend, plugin, check)


def test_backend_may_keep_its_propagators():
    assert "passed all" in check_backend(Caches(lambda operator, dt: (operator, dt)))


def test_backend_may_refuse_an_extreme_case():
    assert "skip  very stiff" in check_backend(RefusesAbove(500))
