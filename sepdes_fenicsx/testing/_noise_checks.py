"""Checks of a noise model, on graded meshes away from the origin."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import numpy as np
import scipy.spatial
from dolfinx import mesh

from .._contracts import Noise, Sampler, Space
from .._discretization import discretize
from .._linalg import Block, kernels
from .._problem import Problem
from .._random import Brownian
from ._findings import SEED, SIGMAS, Check, Finding, agreement, describe_error, skipped

DT, SAMPLES, BLOCK = 0.3, 16384, 256
MODEL_ERROR = 0.02  # By how much a model may miss what it declares, beyond sampling error.
CORNERS = np.array([[0.3, -0.4, 0.2], [2.0, 0.8, 1.1]])
CELLS = {1: 12, 2: 4, 3: 2}


def checks(noise: Noise) -> Iterator[Check]:
    yield "sampling", functools.partial(_all_dimensions, noise)


def _all_dimensions(noise: Noise) -> Iterator[Finding]:
    """A model may refuse some dimensions. 3D is slow to compile, so it is the last resort."""
    accepted: list[int] = []
    for dim in CELLS:
        if dim == 3 and accepted:
            break
        space = _space(dim)
        try:
            sampler = _bind(noise, space)
        except (ValueError, TypeError, NotImplementedError) as error:
            yield skipped(f"{dim}D", f"refused with {describe_error(error)}")
            continue
        if not _samples(sampler, space, DT, BLOCK).any():  # As sin x sin y is on a line.
            yield skipped(f"{dim}D", "the noise is zero everywhere")
            continue
        accepted.append(dim)
        for finding in (*_statistics(sampler, space), *_reproducibility(noise, sampler, dim)):
            yield dataclasses.replace(finding, name=f"{finding.name}, {dim}D")
    if not accepted:
        yield Finding("sampling", False, "some noise in 1D, 2D or 3D", "none")
        return
    space = _space(accepted[0], projection="l2")
    sampler = _bind(noise, space)
    samples = _samples(sampler, space, DT, SAMPLES // 4)
    yield _variance("local variance at quadrature points", sampler, samples)
    for finding in _transpose(sampler, space):
        yield dataclasses.replace(finding, name=f"{finding.name} at quadrature points")
    yield from _separate_binds(noise, accepted[0])


def _separate_binds(noise: Noise, dim: int) -> Iterator[Finding]:
    """A study binds one instance to several meshes. These two differ in their points alone."""
    space, other = _space(dim), _space(dim, mirrored=True)
    first = _bind(noise, space)
    alone, second = _samples(first, space, DT, BLOCK), _bind(noise, other)
    claim = "the same paths after a bind to another mesh (keep nothing on self)"
    yield agreement("separate binds", claim, _samples(first, space, DT, BLOCK), alone, 1e-9)
    samples = _samples(second, other, DT, SAMPLES // 4)
    for finding in (
        _variance("local variance", second, samples),
        _covariance(second, other, samples),
    ):
        yield dataclasses.replace(finding, name=f"{finding.name} on a second mesh")


def _statistics(sampler: Sampler, space: Space) -> Iterator[Finding]:
    samples = _samples(sampler, space, DT, SAMPLES)
    yield _variance("local variance", sampler, samples)
    yield _covariance(sampler, space, samples)
    yield from _transpose(sampler, space)
    yield _compare_means("mean", samples, 0.0, 0.0)
    yield _compare_means("correlation of paths", samples[:, ::2] * samples[:, 1::2], 0.0, 0.0)

    short = _samples(sampler, space, DT / 50, SAMPLES // 4, step=1)
    yield _compare_means("correlation of steps", short * samples[:, : short.shape[1]], 0.0, 0.0)
    powers = [space.weights @ z**2 for z in (samples, short)]
    ratio = 50 * powers[0].mean() / powers[1].mean()
    error = 50 * np.sqrt(sum(p.var() / p.mean() ** 2 / len(p) for p in powers))
    expected = f"50 ± {SIGMAS * error:.2g} times the variance at 50 times the step"
    passed = abs(ratio - 50) <= SIGMAS * error
    yield Finding("scaling with the step", passed, expected, f"{ratio:.4g} times")


def _variance(name: str, sampler: Sampler, samples: Block) -> Finding:
    declared = np.asarray(sampler.variance())
    if declared.shape != samples.shape[:1]:
        return Finding(name, False, f"variance() of shape ({len(samples)},)", str(declared.shape))
    return _compare_means(name, samples**2, declared, MODEL_ERROR * declared)


def _covariance(sampler: Sampler, space: Space, samples: Block) -> Finding:
    if sampler.covariance is None:
        return skipped("covariance", "the sampler declares none")
    i, j = np.triu_indices(len(samples))
    declared = np.broadcast_to(sampler.covariance(space.points[:, i], space.points[:, j]), i.shape)
    diagonal = declared[i == j]
    # What a truncated expansion leaves out is a covariance too, so its diagonal bounds it.
    truncated = np.clip(diagonal - sampler.variance(), 0, None)
    budget = (1 - sampler.report.get("fraction", 1)) * space.weights @ diagonal
    truncated = truncated * min(1, budget / max(space.weights @ truncated, 1e-300))
    slack = MODEL_ERROR * np.sqrt(diagonal[i] * diagonal[j]) + np.sqrt(truncated[i] * truncated[j])
    return _compare_means("covariance", samples[i] * samples[j], declared, slack)


def _transpose(sampler: Sampler, space: Space) -> Iterator[Finding]:
    if sampler.transposed is None:
        return
    weights = np.random.default_rng(SEED).standard_normal((len(space.weights), 3))
    motions, block = sampler.transposed(weights.copy())
    brownian = Brownian(SEED, 0, range(16), range(1), DT)
    found, wanted = block.T @ brownian.increments(motions), weights.T @ sampler.sample(brownian)
    claim = "the same weighted sums of a sample from transposed(weights) and the increments"
    yield agreement("transpose", claim, found, wanted, 1e-8)


def _compare_means(
    name: str, values: Block, wanted: np.ndarray | float, slack: np.ndarray | float
) -> Finding:
    """Compares the mean of each row with what is wanted, and reports the worst row."""
    found = values.mean(axis=1)
    allowed = SIGMAS * values.std(axis=1) / np.sqrt(values.shape[1]) + slack
    allowed += 1e-9 * allowed.max() + 1e-300
    worst = np.argmax(np.abs(found - wanted) / allowed)
    target = np.broadcast_to(wanted, found.shape)[worst]
    passed = abs(found[worst] - target) <= allowed[worst]
    expected = f"{target:.4g} ± {allowed[worst]:.2g} at the worst point"
    return Finding(name, passed, expected, f"{found[worst]:.4g}")


def _reproducibility(noise: Noise, sampler: Sampler, dim: int) -> Iterator[Finding]:
    def draw(source: Sampler, paths: range, steps: range = range(1)) -> Block:
        return source.sample(Brownian(SEED, 0, paths, steps, DT))

    block, again = np.array(draw(sampler, range(16))), _bind(noise, _space(dim))
    with ThreadPoolExecutor(2) as pool:
        parts = list(pool.map(lambda p: draw(again, range(p, p + 2)), range(0, 16, 2)))
    claim = "the same paths after a new bind, in other blocks and threads,"
    yield agreement("reproducibility", claim, np.hstack(parts), block, 1e-9)

    summed = block + draw(sampler, range(16), range(1, 2))
    claim = "the increment over two steps to be the sum of theirs"
    yield agreement("nested steps", claim, draw(sampler, range(16), range(2)), summed, 1e-9)

    if noise.mesh_independent:
        fine = _space(dim, refinement=2)
        shared = scipy.spatial.KDTree(fine.points.T).query(_space(dim).points.T)[1]
        finer = draw(_bind(noise, fine), range(16))[shared]
        yield agreement("mesh independence", "the same field on a finer mesh", finer, block, 1e-4)


def _samples(sampler: Sampler, space: Space, dt: float, count: int, step: int = 0) -> Block:
    """ΔW / √Δt, points × paths."""
    blocks = (
        sampler.sample(Brownian(SEED, 0, range(p, p + BLOCK), range(step, step + 1), dt))
        for p in range(0, count, BLOCK)
    )
    return np.hstack([kernels.checked(b, len(space.weights), BLOCK) / np.sqrt(dt) for b in blocks])


def _bind(noise: Noise, space: Space) -> Sampler:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        sampler = noise.bind(space)
    if not isinstance(sampler, Sampler):
        raise RuntimeError(f"bind must return an sx.Sampler, but returned {sampler!r}.")
    return sampler


@functools.cache
def _space(
    dim: int, refinement: int = 1, projection: str = "nodal", mirrored: bool = False
) -> Space:
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    graded = create(MPI.COMM_SELF, *[refinement * CELLS[dim]] * dim)
    x, (low, high) = graded.geometry.x[:, :dim], CORNERS[:, :dim]
    x[:] = low + (high - low) * x * (3 - x if mirrored else 1 + x) / 2
    return discretize(Problem(graded), projection=projection).space
