"""Fields that are conditioned on measurements, against simple kriging by dense algebra."""

import dataclasses

import numpy as np
import pytest

import sepdes_fenicsx as sx
from sepdes_fenicsx._discretization.noise import conditioning
from sepdes_fenicsx.testing import check_noise
from tests.helpers.meshes import SIDES, nodes
from tests.helpers.processes import finished
from tests.plugins.noise.test_covariances import MODELS, Identity, graded, space_of

pytestmark = pytest.mark.filterwarnings("error:The values of given")

ROD = sx.box(2.0, 10)
EXPONENTIAL = sx.noise("matern", length=0.7, smoothness=0.5, variance=3.0)
MEASURED = {0.33: 1.5, 1.0: -0.5, 1.71: 2.0}
LINES = sx.noise("modes", functions=[1.0, lambda x: x[0]])


def interpolation(field, points):
    """The matrix from a field's array to some points, by barycentric coordinates."""
    cells, points = field.function_space.dofmap.list, np.reshape(points, (len(points), -1))
    corners = np.insert(nodes(field)[: points.shape[1]].T[cells], 0, 1, axis=2)
    H, inverses = np.zeros((len(points), len(field.x.array))), np.linalg.inv(corners.mT)
    for row, point in zip(H, points, strict=True):
        shares = inverses @ np.append(1, point)
        cell = shares.min(axis=1).argmax()
        row[cells[cell]] = shares[cell]
    return H


def at(field, points):
    return interpolation(field, list(points)) @ field.x.array


def kriging_weights(C, H):
    return np.linalg.solve(H @ C @ H.T, H @ C).T


class Walk(sx.Noise):
    """A plugin that claims no covariance, and asks twice for a motion with a large number."""

    def __init__(self):
        self._binds = 0

    def bind(self, space):
        self._binds += 1
        x = space.points[0][:, None]

        def sample(brownian):
            first, second = brownian.increments(np.array([2**50, 3]))
            return first + x * second + x**2 * brownian.increments(np.array([2**50]))

        return sx.Sampler(sample, lambda: ((1 + x**2) ** 2 + x**2).ravel())


@pytest.mark.filterwarnings("ignore:With white noise")
@pytest.mark.parametrize("model", MODELS)
def test_a_draw_is_the_free_one_plus_the_kriging_of_its_misfits(model):
    mesh = graded("triangle", 7)
    space = space_of(mesh)
    noise = model(space)[0]
    factor, free = noise.bind(space).sample(Identity()), sx.draw(noise, mesh, seed=3, path=2)
    points = np.random.default_rng(1).random((min(6, factor.shape[1]), 2)) * SIDES[:2]
    H, values = interpolation(free, points), at(sx.draw(noise, mesh, seed=4), points)
    given = dict(zip(map(tuple, points), values, strict=True))
    exact = free.x.array + kriging_weights(factor @ factor.T, H) @ (values - H @ free.x.array)
    field = sx.draw(noise, mesh, seed=3, path=2, given=given)
    np.testing.assert_allclose(field.x.array, exact, atol=1e-8)
    np.testing.assert_allclose(H @ field.x.array, values, atol=1e-12)


def test_a_plugin_without_a_covariance():
    free, field = (sx.draw(Walk(), ROD, seed=1, given=given) for given in ({}, {0.33: 1.5}))
    x, H = nodes(free)[0], interpolation(free, [0.33])
    C = np.outer(1 + x**2, 1 + x**2) + np.outer(x, x)
    exact = free.x.array + kriging_weights(C, H) @ (1.5 - H @ free.x.array)
    np.testing.assert_allclose(field.x.array, exact, atol=1e-12)


@pytest.mark.slow
def test_hundreds_of_points_in_small_units():
    domain, rng = sx.box((3000.0, 30.0), 30), np.random.default_rng(2)
    noise = sx.noise("matern", length=(800.0, 3.0), variance=1e-24)
    points = rng.random((300, 2)) * (3000, 30)
    truth = sx.draw(noise, domain, seed=1)
    H = interpolation(truth, points)
    given = dict(zip(map(tuple, points), H @ truth.x.array, strict=True))
    field = sx.draw(noise, domain, seed=2, given=given)
    np.testing.assert_allclose(H @ field.x.array, H @ truth.x.array, rtol=0, atol=1e-22)
    assert abs(field.x.array - truth.x.array).max() > 1e-13


@pytest.mark.parametrize("again", [(0.33,), 0.33 + 1e-13])
def test_a_repeated_point_counts_once_and_must_agree(again):
    once = sx.draw(EXPONENTIAL, ROD, seed=1, given=MEASURED)
    twice = sx.draw(EXPONENTIAL, ROD, seed=1, given={again: 1.5, **MEASURED})
    np.testing.assert_allclose(twice.x.array, once.x.array, atol=1e-10)
    with pytest.raises(ValueError, match=r"misses by 0.05, most of all at \(0.33,\) and \(0.33"):
        sx.draw(EXPONENTIAL, ROD, given={again: 1.6, **MEASURED})


def test_periodic_sides_are_one_point():
    ring = sx.box(2.0, 10, "x")
    np.testing.assert_allclose(at(sx.draw(EXPONENTIAL, ring, given={2.0: 1.0}), [0, 2]), 1)
    with pytest.raises(ValueError, match="No field"):
        sx.draw(EXPONENTIAL, ring, given={0: 1.0, 2: 0.0})


def test_close_points_are_honoured_and_a_wild_field_is_named():
    given = {0.3: 1.0, 0.3 + 1e-6: 1.0 + 2e-6}
    np.testing.assert_allclose(at(sx.draw(EXPONENTIAL, ROD, given=given), [0.2, 0.4]), [0.8, 1.2])
    with pytest.warns(sx.AccuracyWarning, match=r"unlikely .* at \(0.3,\) and \(0.301,\)"):
        sx.draw(EXPONENTIAL, ROD, given={0.3: 1.0, 0.301: 1.5, 1.5: 0.0})


def test_values_far_from_a_mean_of_zero_are_named():
    with pytest.warns(sx.AccuracyWarning, match="Subtract the values' mean"):
        sx.draw(EXPONENTIAL, ROD, given={0.3: -25.0, 1.5: -26.0})


def test_more_points_than_modes():
    given = {x: 1 - 2 * x for x in (0.1, 0.5, 0.9, 1.7)}
    field = sx.draw(LINES, ROD, given=given)
    np.testing.assert_allclose(field.x.array, 1 - 2 * nodes(field)[0], atol=1e-12)
    with pytest.raises(ValueError, match="more modes"):
        sx.draw(LINES, ROD, given=given | {1.2: 0.0})


@pytest.mark.parametrize("mode", [lambda x: np.sin(np.pi * x[0] / 2), lambda x: 2 - x[0], 0.0])
def test_a_point_where_the_model_vanishes_tells_nothing(mode):
    noise = sx.noise("modes", functions=[mode])
    free, field = (sx.draw(noise, ROD, seed=1, given=given) for given in (None, {2.0: 0.0}))
    np.testing.assert_array_equal(field.x.array, free.x.array)
    with pytest.raises(ValueError, match="No field"):
        sx.draw(noise, ROD, given={2.0: 1.0})


def test_a_sampler_that_is_not_linear_is_refused():
    class Cubed(sx.Noise):
        def bind(self, space):
            ones = np.ones(space.points.shape[1])
            return sx.Sampler(lambda b: ones[:, None] * b.increments(1) ** 3, lambda: 15 * ones)

    with pytest.raises(sx.PluginError, match="not linear"):
        sx.draw(Cubed(), ROD, given={1.0: 0.5})


@pytest.mark.filterwarnings("error:Conditioning on")
def test_a_long_set_up_is_announced_and_a_transpose_avoids_it(monkeypatch):
    monkeypatch.setattr(conditioning, "SLOW_WORK", 100)
    with pytest.warns(UserWarning, match="11 nodes for each of the noise's 11 Brownian motions"):
        sx.draw("white", ROD, given=MEASURED)
    sx.draw(EXPONENTIAL, ROD, given=MEASURED)


@pytest.mark.slow
def test_a_wrong_transpose_is_refused_and_fails_the_check():
    class Reversed(sx.Noise):
        def bind(self, space):
            right = EXPONENTIAL.bind(space)
            return dataclasses.replace(right, transposed=lambda w: right.transposed(w[::-1]))

    with pytest.raises(sx.PluginError, match="transposed"):
        sx.draw(Reversed(), ROD, given=MEASURED)
    with pytest.raises(AssertionError, match=r"(?i)fail +transpose, 1D"):
        check_noise(Reversed())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([(0.5, 1.0)], "must be a dict"),
        ({2.5: 1.0}, "outside the mesh"),
        ({(0.5, 0.5): 1.0}, "2 coordinates"),
        ({"left": 1.0}, "one point"),
        ({0.5: np.nan}, "at 0.5 must be finite"),
        ({0.5: "high"}, "must be a number"),
    ],
)
def test_bad_measurements(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sx.draw(EXPONENTIAL, ROD, given=given)
    with pytest.raises((TypeError, ValueError), match=rf"given\['Y'\].*{message}"):
        sx.Problem(ROD, parameters={"Y": EXPONENTIAL}, given={"Y": given})


@pytest.mark.parametrize("given", [MEASURED, {"k": MEASURED}, {"Z": MEASURED}])
def test_only_random_fields_take_measurements(given):
    with pytest.raises(ValueError, match=r"random fields are \['Y'\]"):
        sx.Problem(ROD, parameters={"Y": EXPONENTIAL, "k": 1.0}, given=given)


def still(noise, given=MEASURED, domain=ROD):
    """A problem whose state stays the field of its path."""
    return sx.Problem(domain, parameters={"Y": noise}, given={"Y": given}, initial=lambda Y: Y)


@pytest.mark.slow
def test_a_parameter_has_the_mean_and_variance_of_kriging():
    sim, paths, points = sx.Simulation(still(EXPONENTIAL), dt=1.0), 1000, [0, 0.33, 0.5, 0.8, 1.4]
    observe = {str(point): sx.Probe(point) for point in points}
    result = sim.ensemble(T=1.0, paths=paths, seed=1, observe=observe)
    samples = np.array([result.observables[name][:, -1] for name in observe])
    seventh = sim.run(T=1.0, seed=1, path=7).final
    np.testing.assert_allclose(samples[:, 7], at(seventh, points), atol=1e-12)

    x, H, P = nodes(seventh)[0], *(interpolation(seventh, p) for p in ([*MEASURED], points))
    C = 3 * np.exp(-abs(x[:, None] - x) / 0.7)
    weights = kriging_weights(C, H)
    mean = P @ weights @ [*MEASURED.values()]
    variance = np.diag(P @ (C - weights @ H @ C) @ P.T).clip(0)
    assert (abs(samples.mean(axis=1) - mean) < 4 * np.sqrt(variance / paths) + 1e-12).all()
    assert (abs(samples.var(axis=1) - variance) < 4 * variance * np.sqrt(2 / paths) + 1e-12).all()


@pytest.mark.slow
def test_one_set_up_serves_all_paths_and_the_check_of_the_mesh():
    noise = Walk()
    sim = sx.Simulation(still(noise, {0.33: 1.5}), dt=1.0)
    result = sim.ensemble(T=1.0, paths=5, seed=1, observe={"Y": sx.Probe(0.33)}, check=True)
    np.testing.assert_allclose(result.observables["Y"], 1.5)
    assert "The mesh was checked" in str(result)
    assert noise._binds == 1


@pytest.mark.slow
def test_a_checkpoint_notices_other_measurements_and_lengths(tmp_path):
    def call(paths, point=(0.3, 0.4), value=1.0, length=((0.9, 0.0), (0.1, 0.2)), **more):
        noise, square = sx.noise("matern", length=length), sx.box((1.0, 1.0), 4)
        sim = sx.Simulation(still(noise, {point: value}, square), dt=1.0)
        return sim.ensemble(T=1.0, paths=paths, seed=1, **more).mean.x.array

    saved = {"checkpoint": tmp_path / "run.ckpt"}
    call(2, **saved)
    for other in [{"value": 1.001}, {"point": (0.3, 0.401)}, {"length": (0.9, 0.2)}]:
        with pytest.raises(ValueError, match="parameter 'Y'"):
            call(3, **other, **saved)
    np.testing.assert_allclose(call(3, **saved), call(3), atol=1e-14)


def growth(domain, value=0.8):
    """u(x, t) = exp(t Y(x)), where Y = a + b x has the value that is given at x = 1."""
    return sx.Problem(
        domain,
        parameters={"Y": LINES},
        given={"Y": {1.0: value}},
        drift=lambda u, Y: Y * u,
        initial=1.0,
    )


@pytest.mark.slow
def test_multilevel_conditions_the_field_of_each_mesh():
    found = sx.multilevel(
        lambda level: growth(sx.box(2.0, 4 * 2**level)),
        T=0.5,
        observable=sx.Probe(0.0),
        rmse=0.02,
        dt=0.125,
        seed=1,
    )
    # Given a + b = 0.8, a has the mean 0.4 and the variance ½.
    assert abs(found.mean - np.exp(0.5 * 0.4 + 0.5**2 / 4)) < 3 * 0.02


def test_a_study_needs_the_same_measurements_on_all_meshes():
    problems = [growth(sx.box(2.0, cells), value=1 / cells) for cells in (4, 8, 16)]
    with pytest.raises(ValueError, match="differ in their parameters"):
        sx.mesh_convergence(problems, T=0.5, dt=0.25, paths=2)


@pytest.mark.slow
def test_ranks_that_share_the_paths_or_the_mesh_agree_with_one_rank():
    finished("measured_fields_on_ranks.py", ranks=3)
