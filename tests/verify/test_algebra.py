"""The loops that stand in for LAPACK under a trace, against NumPy."""

import jax
import numpy as np
import pytest

from jaxres._numerics.driver import running
from jaxres._verify import algebra
from jaxres._verify.lobatto import BACKWARD, FORWARD
from jaxres._verify.stages import solve_stages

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


def test_inverse_that_needs_its_rows_exchanged():
    matrices = RANDOM.normal(size=(3, 5, 5)) * (1 - np.eye(5))
    np.testing.assert_allclose(compiled(algebra.inverse, matrices), np.linalg.inv(matrices), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("host", [True, False])
def test_the_stages_of_stiff_and_turning_windows_against_one_pivoted_solve(host):
    """The Jacobians differ from node to node. They are dissipative, and from gentle to very stiff."""
    random, q, d = np.random.default_rng(1), len(FORWARD), 3
    sizes = np.geomspace(1e-2, 1e8, 11)[:, None, None, None]
    damping, turning = random.normal(size=(2, len(sizes), q, d, d))
    damping[::2, :, 1:] = 0
    jacobians = np.minimum(sizes, 30) * (turning - turning.mT) - sizes * damping @ damping.mT
    sources = random.normal(size=(len(sizes), q, d, 2))

    def pivoted(tableau, jacobians, known):
        matrices = np.eye(q * d) - np.einsum("ij,wjab->wiajb", tableau, jacobians).reshape(-1, q * d, q * d)
        return np.linalg.solve(matrices, known.reshape(len(sizes), q * d, -1)).reshape(known.shape)

    with running(host):
        values, adjoints = solve_stages(jacobians, sources) if host else compiled(solve_stages, jacobians, sources)
    np.testing.assert_allclose(values, pivoted(FORWARD, jacobians, sources), atol=1e-9)
    np.testing.assert_allclose(adjoints, pivoted(BACKWARD, jacobians.mT, 0 * jacobians + np.eye(d)), atol=1e-9)
