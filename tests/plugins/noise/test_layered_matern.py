"""Matérn noise with a length for each axis, or a matrix, against its formula."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import sepdes_fenicsx as sx
from sepdes_plugins.noise._periodicity import periodic_embedding, shortest_periods
from tests.plugins.noise.test_covariances import Identity, matern_correlation, space_of


def dipping(degrees, lengths):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[c, -s], [s, c]]) @ np.diag(lengths)


def sampled(space, length, smoothness):
    """The exact covariances of every seventh point with all, and the sampler."""
    sampler = sx.noise("matern", length=length, smoothness=smoothness).bind(space)
    factor = sampler.sample(Identity())
    return factor[::7] @ factor.T, sampler


@pytest.mark.parametrize(
    ("sides", "length", "smoothness"),
    [
        ((2000.0, 20.0), (500.0, 2.0), 0.5),
        ((2000.0, 2000.0), (1e5, 100.0), 2.0),
        ((2000.0, 200.0), dipping(-4, (3000.0, 20.0)), 1.0),
        ((2e-6, 1e-6), dipping(35, (2e-5, 2e-7)), 0.5),
    ],
)
def test_the_covariance_is_that_of_the_stretched_distance(sides, length, smoothness):
    domain = sx.box(sides, 20)
    domain.mesh.geometry.x[:, :2] += 300 * np.array(sides)
    space = space_of(domain)
    found, sampler = sampled(space, length, smoothness)
    matrix = length if np.ndim(length) == 2 else np.diag(length)
    x = np.linalg.solve(matrix, space.points[:2]).T
    exact = matern_correlation(smoothness, 1.0, cdist(x[::7], x))
    np.testing.assert_allclose(found, exact, atol=0.024)
    claimed = sampler.covariance(space.points[:, :1].repeat(len(x), axis=1), space.points)
    np.testing.assert_allclose(claimed, exact[0], atol=1e-9)


@pytest.mark.slow
def test_layers_in_3d_keep_the_documented_accuracy():
    domain, lengths = sx.box((1.0, 1.0, 1.0), 12), np.array([1, 1, 0.01])
    domain.mesh.geometry.x[:] **= 2
    space = space_of(domain)
    x = space.points.T / lengths
    np.testing.assert_allclose(
        sampled(space, lengths, 0.5)[0], np.exp(-cdist(x[::7], x)), atol=0.054
    )


@pytest.mark.parametrize("periodic", ["x", "xy"])
def test_dipping_layers_continue_across_periodic_sides(periodic):
    """The layers run through the nodes, and are so long that they cross the sides."""
    space = space_of(sx.box((200.0, 100.0), 24, periodic))
    length = dipping(np.degrees(np.arctan(0.75)), (30.0, 0.3))
    x = np.linalg.solve(length, space.points[:2]).T
    rows = range(-2, 3) if periodic == "xy" else [0]
    shifts = [np.linalg.solve(length, (200 * i, 100 * j)) for i in range(-2, 3) for j in rows]
    images = [np.exp(-cdist(x[::7], x + shift)) for shift in shifts]
    assert np.sort(np.max(images, axis=(1, 2)))[-2] > 0.4
    np.testing.assert_allclose(sampled(space, length, 0.5)[0], sum(images), atol=0.024)


def test_stretched_periods_are_bent_without_changing_short_distances():
    rng = np.random.default_rng(1)
    for dim in [2, 3] * 20:
        rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        stretched = np.diag(10 ** rng.uniform(0, 4, dim)) @ rotation / 10 ** rng.uniform(0, 4, dim)
        periods = shortest_periods(stretched)
        embed, shortest = periodic_embedding(periods), np.linalg.norm(periods, axis=1).min()
        steps, origin = 1e-3 * shortest * rng.normal(size=(20, dim)), embed(np.zeros((1, dim)))
        distances = np.linalg.norm(embed(steps) - origin, axis=1)
        np.testing.assert_allclose(distances, np.linalg.norm(steps, axis=1), rtol=0.01)
        assert abs(embed(stretched) - origin).max() < 1e-4 * shortest


def test_equal_lengths_give_the_field_of_one_length():
    domain = sx.box((2.0, 1.0), 6, "x")
    one, *others = (
        sx.draw(sx.noise("matern", length=length), domain, seed=1).x.array
        for length in (0.3, (0.3, 0.3), 0.3 * np.eye(2))
    )
    for other in others:
        np.testing.assert_array_equal(other, one)


def test_the_repr_holds_plain_numbers():
    assert "length=[2.0, 1.0]," in repr(sx.noise("matern", length=np.array([2, 1])))
    assert "length=[[2.0, 0.0], [0.0, 1.0]]," in repr(sx.noise("matern", length=np.diag([2, 1])))


@pytest.mark.parametrize(
    ("length", "message"),
    [
        ((1.0, 0.0), "positive"),
        ((1.0, 1.0, 1.0), "2 coordinates"),
        (np.eye(3), "2 × 2 matrix"),
        ([[1.0, 2.0], [2.0, 4.0]], "invertible"),
        ([[1.0, 2.0]], "square"),
        ([[1.0, np.nan], [0.0, 1.0]], "finite"),
    ],
)
def test_bad_lengths(length, message):
    with pytest.raises(ValueError, match=message):
        sx.draw(sx.noise("matern", length=length), sx.box((1.0, 1.0), 2))
