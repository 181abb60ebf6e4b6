"""Sums and tests of sparse matrices take shortcuts, which dense algebra checks."""

import numpy as np
import pytest

from sepdes_fenicsx._linalg import DistributedCsr

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 9, 9)) * (RNG.random((2, 9, 9)) < 0.4)
MATRICES = {"same": 2 * A, "cancelling": -np.triu(A) + np.tril(A, -1), "other": B, "empty": 0 * A}


@pytest.mark.parametrize("name", MATRICES)
def test_a_sum_has_no_zeros_and_leaves_its_terms_alone(name):
    a, b, dense = DistributedCsr(A), DistributedCsr(MATRICES[name]), MATRICES[name]
    for found, expected in [(a + b, A + dense), (b + a, A + dense), (b - a, dense - A)]:
        np.testing.assert_array_equal(found.csr.toarray(), expected)
        assert found.csr.nnz == np.count_nonzero(expected)
    np.testing.assert_array_equal(a.csr.toarray(), A)
    np.testing.assert_array_equal(b.csr.toarray(), dense)


def test_dropping_zeros_leaves_a_shared_pattern_alone():
    a, keep = DistributedCsr(A), np.arange(9) % 2.0
    doubled = 2 * a
    assert a.between(keep, keep).csr.nnz == np.count_nonzero(A[1::2, 1::2])
    np.testing.assert_array_equal(doubled.csr.toarray(), 2 * A)


def test_symmetry_is_told_at_any_size_of_the_skew_part():
    # No row or column of this cycle is loaded more than another, as in a closed flow.
    cycle = np.roll(np.eye(9), 1, axis=0)
    assert DistributedCsr(A + A.T).is_symmetric
    for size in (1.0, 1e-12):
        assert not DistributedCsr(A + A.T + size * (cycle - cycle.T)).is_symmetric
