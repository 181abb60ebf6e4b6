"""The C kernels and the solvers, against NumPy and SciPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import sepdes_fenicsx as sx
from sepdes_fenicsx._linalg import kernels, solvers

SEEDED = settings(max_examples=40, derandomize=True, database=None, deadline=None)
CASES = given(seed=st.integers(0, 999), n=st.integers(1, 60), paths=st.integers(1, 40))


@SEEDED
@CASES
def test_products_and_sums(seed, n, paths):
    rng = np.random.default_rng(seed)
    A = scipy.sparse.random_array((n, n + 3), density=0.2, rng=rng)
    x, ys = rng.normal(size=(n + 3, paths)), rng.normal(size=(seed % 6 + 1, n, paths))
    terms = [(rng.normal(size=paths), y) for y in ys]
    total = sum(weight * y for weight, y in terms)
    np.testing.assert_allclose(sx.combine(terms), total, atol=1e-13)
    np.testing.assert_allclose(
        sx.Matrix(A).multiply(x, 0.7, terms), 0.7 * A @ x + total, atol=1e-13
    )
    np.testing.assert_allclose(kernels.dots(ys, ys[0]), np.sum(ys * ys[0], axis=1), atol=1e-12)


@pytest.mark.parametrize("kind", ["symmetric", "general", "triangular", "pivoted"])
@SEEDED
@CASES
def test_solves(kind, seed, n, paths):
    rng = np.random.default_rng(seed)
    A = scipy.sparse.random_array((n, n), density=0.15, rng=rng).toarray() + n / 3 * np.eye(n)
    A = {"symmetric": A + A.T, "general": A, "triangular": np.triu(A), "pivoted": A[::-1]}[kind]
    b = rng.normal(size=(n, paths))
    np.testing.assert_allclose(sx.Matrix(A).solver()(b), np.linalg.solve(A, b), atol=1e-11)


@pytest.mark.parametrize("skew", [0.0, 0.4])
def test_iterative_solves_for_meshes_too_large_to_factorise(monkeypatch, skew):
    monkeypatch.setattr(solvers, "factor_fill", lambda matrix: None)
    A = scipy.sparse.diags_array([-1 - skew, 2.05, -1 + skew], offsets=[-1, 0, 1], shape=(200, 200))
    scales = np.array([1e-12, 0, 1, 1e12])
    x = np.random.default_rng(0).normal(size=(200, 4)) * scales
    assert np.all(np.abs(sx.Matrix(A).solver()(A @ x) - x) <= 1e-9 * scales)


def test_a_block_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, paths\)"):
        sx.Matrix(np.eye(3)) @ np.ones((4, 2))


def test_normals_match_the_published_philox_vector():
    """Random123's known answer for a zero key and counter, through Box–Muller."""
    first, second = 0x6627E8D5E169C58D, 0xBC57AC4C9B00DBD8
    radius = np.sqrt(-2 * np.log(1 - (first >> 12) / 2**52))
    angle = ((second >> 12) / 2**52 - 0.5) * np.pi / 2
    pair = kernels.normals(0, 2, range(1), range(1), 1.0)[:, 0]
    np.testing.assert_allclose(pair, radius * np.array([np.cos(angle), np.sin(angle)]), rtol=1e-14)


def test_normals_are_normal_and_independent():
    n = 200_000
    first, second = (kernels.normals(11, n, range(8), range(s, s + 1), 1.0) for s in (0, 1))
    assert scipy.stats.kstest(first.ravel(), "norm").pvalue > 1e-4
    columns = np.hstack([first[::2], first[1::2], second[::2], first[::2] ** 2])
    assert np.abs(np.corrcoef(columns.T) - np.eye(32)).max() < 5 / np.sqrt(n / 2)


@SEEDED
@CASES
def test_a_normal_depends_on_its_numbers_alone(seed, n, paths):
    steps = [kernels.normals(seed, 64, range(48), range(s, s + 1), 1.0) for s in (3, 4)]
    numbers, expected = np.random.default_rng(seed).integers(64, size=n), 0.5 * sum(steps)
    for wanted, rows in [(n, slice(n)), (numbers, numbers)]:
        found = kernels.normals(seed, wanted, range(5, 5 + paths), range(3, 5), 0.5)
        np.testing.assert_allclose(found, expected[rows, 5 : 5 + paths], atol=1e-14)


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="the flags are for x86-64")
@pytest.mark.parametrize("flags", ["-mno-avx512f", "-march=x86-64"])
@pytest.mark.slow
def test_without_wide_vectors(flags):
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "not without_wide_vectors"]
    environment = {**os.environ, "SEPDES_CFLAGS": flags}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout
