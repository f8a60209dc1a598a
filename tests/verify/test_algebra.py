"""The loops that stand in for LAPACK under a trace, against NumPy."""

import jax
import numpy as np
import pytest

from jaxres._verify import algebra

RANDOM = np.random.default_rng(0)


def compiled(function, *arguments):
    with jax.numpy_rank_promotion("allow"):
        return jax.jit(function)(*arguments)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_qr_of_a_matrix_that_has_lost_rank(imaginary):
    matrix = (RANDOM.normal(size=(6, 4)) + imaginary * RANDOM.normal(size=(6, 4))) * np.array([[1, 0, 1e-200, 1]])
    q, r = map(np.asarray, compiled(algebra.qr, matrix))
    np.testing.assert_allclose(q @ r, matrix, rtol=1e-12)
    np.testing.assert_allclose(q.conj().T @ q, np.eye(4), atol=1e-14)
    np.testing.assert_array_equal(r, np.triu(r))


def test_inverse_root():
    factors = RANDOM.normal(size=(3, 4, 6))
    matrices = factors @ factors.mT
    expected = np.linalg.inv(np.linalg.cholesky(matrices)).mT
    np.testing.assert_allclose(compiled(algebra.inverse_root, matrices), expected, atol=1e-12)


def test_row_space_with_a_repeated_row():
    matrix = RANDOM.normal(size=(4, 3)) @ RANDOM.normal(size=(3, 7))
    basis, inverse = map(np.asarray, compiled(lambda matrix: algebra.row_space(matrix, 1e-6), matrix))
    right, pseudo = matrix @ RANDOM.normal(size=7), np.linalg.pinv(matrix, rtol=1e-6)
    np.testing.assert_allclose(basis.T @ basis, pseudo @ matrix, atol=1e-12)
    np.testing.assert_allclose(right @ inverse, pseudo @ right, atol=1e-12)


def test_least_eigenvalue():
    beside = np.diag(RANDOM.normal(size=15), 1)
    matrix = np.diag(RANDOM.normal(size=16)) + beside + beside.T
    np.testing.assert_allclose(compiled(algebra.least_eigenvalue, matrix), np.linalg.eigvalsh(matrix)[0], rtol=1e-10)
