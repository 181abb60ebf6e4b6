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
from sepdes_fenicsx._linalg import kernels
from sepdes_fenicsx._linalg.solvers import choice

SEEDED = settings(max_examples=40, derandomize=True, database=None, deadline=None)
CASES = given(seed=st.integers(0, 999), n=st.integers(1, 60), paths=st.integers(1, 40))
FORMS = {
    "Fortran's order": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "single": lambda x: x.astype(np.float32),
    "integers": lambda x: x.astype(int),
    "other byte order": lambda x: x.astype(x.dtype.newbyteorder()),
    "unaligned": lambda x: np.frombuffer(b"0" + x.tobytes(), offset=1).reshape(x.shape),
    "lists": np.ndarray.tolist,
}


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


@pytest.mark.parametrize("paths", [1, 3, 16, 45])
def test_sums_with_a_weight_for_each_row(paths):
    rng = np.random.default_rng(paths)
    blocks, columns = rng.normal(size=(3, 75, paths)), rng.normal(size=(3, 75, 1))
    by_row, by_path = [*zip(columns, blocks, strict=True)], rng.normal(size=paths)
    total, first = np.sum(columns * blocks, axis=0), blocks[0]
    mixed = sx.combine([(by_path, first), *by_row, (2, first)])
    np.testing.assert_allclose(mixed, total + (by_path + 2) * first, atol=1e-13)
    assert sx.combine(by_row, out=first) is first
    np.testing.assert_allclose(first, total, atol=1e-13)


@SEEDED
@CASES
def test_products_with_wide_bands(seed, n, paths):
    rng = np.random.default_rng(seed)
    A = np.triu(np.tril(rng.normal(size=(n, n + 20)), 20), -(seed % 9))
    x, ys = rng.normal(size=(n + 20, paths)), rng.normal(size=(seed % 3 + 1, n, paths))
    terms = [(rng.normal(size=paths), y) for y in ys]
    expected, matrix = 0.7 * A @ x + sum(weight * y for weight, y in terms), sx.Matrix(A)
    np.testing.assert_allclose(matrix @ x, A @ x, atol=1e-13)
    assert matrix.multiply(x, 0.7, terms, out=terms[0][1]) is terms[0][1]
    np.testing.assert_allclose(ys[0], expected, atol=1e-13)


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
    monkeypatch.setattr(choice, "factor_fill", lambda matrix: None)
    A = scipy.sparse.diags_array([-1 - skew, 2.05, -1 + skew], offsets=[-1, 0, 1], shape=(200, 200))
    scales = np.array([1e-12, 0, 1, 1e12])
    x = np.random.default_rng(0).normal(size=(200, 4)) * scales
    assert np.all(np.abs(sx.Matrix(A).solver()(A @ x) - x) <= 1e-9 * scales)


def test_a_block_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, paths\)"):
        sx.Matrix(np.eye(3)) @ np.ones((4, 2))


@pytest.mark.parametrize("form", FORMS)
def test_blocks_and_weights_are_converted(form):
    A, x = np.arange(12.0).reshape(3, 4), np.arange(8.0).reshape(4, 2)
    y, weights = FORMS[form](x[:3]), FORMS[form](x[1:2])[0]
    expected = 2 * A @ x + (x[1] + 0.5) * x[:3]
    terms = [[weights, y], (np.float32(0.5), y)]
    np.testing.assert_array_equal(sx.Matrix(A).multiply(FORMS[form](x), 2, terms), expected)
    np.testing.assert_array_equal(sx.combine([(1, 2 * A @ x), *terms]), expected)


def test_a_wrong_term_or_out_is_refused():
    x = np.ones((3, 2))
    with pytest.raises(ValueError, match=r"shape \(3, 2\)"):
        sx.combine([(1, x), (1, np.ones((3, 3)))])
    with pytest.raises(ValueError, match=r"shape \(3, 2\)"):
        sx.combine([(1, x)], np.ones((2, 2)))
    with pytest.raises(ValueError, match="C-contiguous"):
        sx.combine([(1, x)], np.ones((2, 3)).T)
    with pytest.raises(ValueError, match="broadcast"):
        sx.combine([(np.ones(3), x)])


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


def test_scattered_and_repeated_numbers_get_the_normals_that_they_get_alone():
    numbers = np.array([2**40 + 1, 7, 2**40, 6, 7, 2**33 + 6, 0, 6, 2**41, 1])
    alone = [
        [kernels.normals(3, n[None], [p], range(2), 1.0)[0, 0] for p in range(11)] for n in numbers
    ]
    assert len(np.unique(alone)) == 11 * len(set(numbers))
    np.testing.assert_array_equal(kernels.normals(3, numbers, range(11), range(2), 1.0), alone)
    narrow = numbers[[1, 3, 6]].astype(np.int32)
    np.testing.assert_array_equal(
        kernels.normals(3, narrow, [4], range(2), 1.0)[:, 0], np.array(alone)[[1, 3, 6], 4]
    )


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="the flags are for x86-64")
@pytest.mark.parametrize("flags", ["-mno-avx512f", "-march=x86-64"])
@pytest.mark.slow
def test_without_wide_vectors(flags):
    solvers = ("test_iterative_solver.py", "test_sparse_lu.py")
    files = [__file__, *(os.path.join(os.path.dirname(__file__), name) for name in solvers)]
    chosen = "not without_wide_vectors and (test_kernels or not slow)"
    command = [sys.executable, "-m", "pytest", "-q", *files, "-k", chosen]
    environment = {**os.environ, "SEPDES_CFLAGS": flags}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout


@SEEDED
@given(seed=st.integers(0, 999), n=st.integers(1, 60), terms=st.integers(1, 3))
def test_horners_sum_for_one_path_runs_along_diagonals(seed, n, terms):
    rng = np.random.default_rng(seed)
    offsets = np.subtract.outer(np.arange(n), np.arange(n))
    A = rng.normal(size=(n, n)) * np.isin(offsets, rng.integers(-9, 10, 5))
    A *= rng.random((n, n)) < 0.9
    weights, blocks = rng.normal(size=(1 + seed % 5, 1 + terms)), rng.normal(size=(terms, n, 1))
    exact = np.zeros((n, 1))
    for row in weights:
        exact = 0.3 * A @ exact + np.tensordot(row, [exact, *blocks], 1)
    kernel = kernels.SparseKernel(scipy.sparse.csr_array(A))
    np.testing.assert_allclose(kernel.horner(0.3, weights, list(blocks)), exact, atol=1e-11)
