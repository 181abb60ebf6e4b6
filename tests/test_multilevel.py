"""Multilevel Monte Carlo against closed forms."""

import collections

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_interval

import sepdes_fenicsx as sx

L, D, RATE, SIGMA, T = 2.5, 0.3, 0.8, 0.6, 1.5
DIFFUSION = D * (np.pi / L) ** 2


def geometric(cells=4, comm=MPI.COMM_WORLD, noise=None):
    """X = cos(πx/L) exp(−(Dπ²/L² + r + σ²/2)t + σβ), with one Brownian motion β."""
    return sx.Problem(
        create_interval(comm, cells, [0, L]),
        diffusivity=D,
        drift=lambda u: -RATE * u,
        noise=noise or sx.noise("modes", functions=[SIGMA]),
        noise_coefficient=lambda u: u,
        initial=lambda x: np.cos(np.pi * x[0] / L),
    )


def moment(u, x):
    return u * (L / 2 - x[0]) * ufl.dx


def exact_mean(cells=None):
    """Without `cells` that of the equation, and with them that of its P1 form in space."""
    if cells is None:
        return 2 * (L / np.pi) ** 2 * np.exp(-(DIFFUSION + RATE) * T)
    h, angle = L / cells, np.pi / cells
    eigenvalue = 6 / h**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))
    x = np.linspace(0, L, 100_001)
    mode = np.interp(x, h * np.arange(cells + 1), np.cos(angle * np.arange(cells + 1)))
    return np.trapezoid(mode * (L / 2 - x), x) * np.exp(-(D * eigenvalue + RATE) * T)


def estimate(problem, **options):
    defaults = {"T": T, "observable": moment, "rmse": 0.01, "dt": T / 2, "seed": 1, "threads": 1}
    return sx.multilevel(problem, backend="dense", **defaults | options)


@pytest.fixture(scope="module")
def problems():
    return [geometric(2 << level) for level in range(8)]


@pytest.mark.parametrize("meshes", [False, True])
def test_error_over_seeds_is_within_the_request(problems, meshes):
    rmse, seeds = 0.01, 16
    problem, exact = (problems, exact_mean()) if meshes else (problems[1], exact_mean(4))
    results = [estimate(problem, rmse=rmse, seed=seed) for seed in range(seeds)]
    assert all(result.converged and result.rmse <= rmse for result in results)
    assert abs(results[0].levels[0].mean - exact) > 5 * rmse  # The levels are needed.
    errors = np.array([result.mean - exact for result in results])
    # A mean of n squared normals has a relative standard error of √(2/n).
    assert np.mean(errors**2) < rmse**2 * (1 + 2 * np.sqrt(2 / seeds))
    # The 0.1% and 99.9% points of χ² with 15 degrees of freedom.
    claimed = np.mean([result.standard_error**2 for result in results])
    assert 3.48 < (seeds - 1) * errors.var(ddof=1) / claimed < 37.7


def test_levels_have_the_moments_of_coupled_euler_steps():
    """A constant state takes Euler and Maruyama's steps, whose moments are products."""
    problem = sx.Problem(
        create_interval(MPI.COMM_WORLD, 2, [0, L]),
        drift=lambda u: -RATE * u,
        noise=sx.noise("modes", functions=[0.2]),
        noise_coefficient=lambda u: u,
        initial=1 / L,
    )
    for levels in (problem, lambda level: problem):  # Increments are summed, or drawn again.
        result = estimate(levels, observable=lambda u: u * ufl.dx, rmse=1e-3, refinement=3)
        for index, level in enumerate(result.levels[1:], 1):
            n = 2 * 3**index
            fine, coarse, noise = 1 - RATE * T / n, 1 - 3 * RATE * T / n, 0.2**2 * T / n
            mean = fine**n - coarse ** (n // 3)
            square = (fine**2 + noise) ** n + (coarse**2 + 3 * noise) ** (n // 3)
            square -= 2 * (fine**3 * coarse + 3 * noise * fine**2) ** (n // 3)
            variance = square - mean**2
            assert abs(level.mean - mean) < 4 * np.sqrt(variance / level.paths)
            # Four standard errors, for a kurtosis up to 9.
            assert abs(np.log(level.variance / variance)) < 4 * np.sqrt(8 / level.paths)
            assert (level.dt, level.cost) == (pytest.approx(T / n), 3 * (n + n // 3))


def test_twins_share_their_draws_and_levels_do_not():
    draws = collections.Counter()

    def initial(x, rng):
        draws[value := rng.normal()] += 1
        return value + x[0]

    mesh = create_interval(MPI.COMM_WORLD, 4, [0, L])
    problem = sx.Problem(mesh, diffusivity=D, drift=lambda u: -RATE * u, initial=initial)
    levels = estimate(problem, rmse=0.5).levels
    repeats = collections.Counter(draws.values())
    assert repeats[1] == levels[0].paths
    assert repeats[2] == sum(level.paths for level in levels[1:])


def test_one_seed_gives_one_result_on_any_layout(problems):
    one, other = estimate(problems), estimate(problems.__getitem__, threads=2, block_size=37)
    assert [level.paths for level in one.levels] == [level.paths for level in other.levels]
    assert one.mean == pytest.approx(other.mean, rel=1e-10)


def test_failed_bias_test_is_reported(problems):
    with pytest.warns(UserWarning, match="bias test fails with all 2 levels"):
        result = estimate(problems[1], rmse=0.003, max_levels=2)
    assert not result.converged
    assert result.bias == pytest.approx(abs(result.mean - exact_mean(4)), rel=0.5)
    assert "bias test failed" in str(result)
    assert f" {result.levels[1].paths} " in str(result).splitlines()[3]


def test_noise_that_depends_on_the_mesh_refines_only_the_step():
    problem = geometric(noise=sx.noise("matern", length=0.7, variance=0.3))
    for levels in ([problem, problem], lambda level: problem):
        with pytest.raises(ValueError, match="'matern' cannot share its paths"):
            estimate(levels)
    assert abs(estimate(problem).mean - exact_mean(4)) < 3 * 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rmse": 0}, "rmse must be positive"),
        ({"rmse": 1e-9}, "would take .* paths"),
        ({"dt": 0.4}, "not a multiple"),
        ({"noise_dt": 0.1}, "Leave it out"),
        ({"max_levels": 1}, "max_levels"),
        ({"refinement": 1.5}, "refinement"),
        ({"observable": lambda u: u}, "observable.* UFL functional"),
        ({"observable": lambda u: ufl.sqrt(u) * ufl.dx}, "observable is not finite"),
    ],
)
def test_bad_arguments(problems, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate(problems[1], **options)


def test_bad_levels(problems):
    for levels, message in [
        (problems[:1], "2 or more"),
        (problems[::-1], "coarse to fine"),
        (lambda level: None, "on level 0"),
        ("mesh.msh", "must be an sx.Problem"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            estimate(levels)
