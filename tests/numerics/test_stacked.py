"""A stack must give what NumPy gives for each of its problems alone."""

import numpy as np
import pytest

from jaxres._numerics import driver
from jaxres._numerics.driver import add_at, branch, cholesky, kernel, linear_solve, put, select, stacked, while_loop, xp

MATRIX = np.arange(12.0).reshape(3, 4)
OPERATIONS = {
    "broadcast": lambda a, v, s: (a * v[None] - s) / (1 + s**2) + MATRIX,
    "reflected": lambda a, v, s: MATRIX - (2 / (3 + v**2))[None],
    "in place": lambda a, v, s: MATRIX.copy().__iadd__(a),
    "products": lambda a, v, s: xp.concatenate([a @ v, a[:, 0] @ a, MATRIX @ v, (a.T @ MATRIX).ravel(), (v @ v)[None]]),
    "reductions": lambda a, v, s: xp.stack([xp.max(a), xp.min(a, axis=(0, 1)), xp.mean(a, axis=0)[1], a.sum(-1)[2]]),
    "logic": lambda a, v, s: xp.where(xp.any(a > 1, axis=0) & ~(v < 0) | xp.all(a < s), v, 0),
    "lookup": lambda a, v, s: a[xp.argmax(a, axis=0)] + xp.asarray(MATRIX)[xp.argmin(v) % 3][None],
    "search": lambda a, v, s: xp.searchsorted(xp.cumsum(xp.abs(v)), xp.abs(a)),
    "joins": lambda a, v, s: xp.hstack([xp.append(v, s), xp.pad(xp.diff(v), 1), xp.full(2, s), xp.repeat(v, 2)]),
    "layout": lambda a, v, s: (
        xp.tile(a.swapaxes(0, 1), (1, 2)) + xp.diagonal(a).sum() + xp.maximum.accumulate(v)[:, None]
    ),
    "updates": lambda a, v, s: put(put(MATRIX, np.s_[:, -1], s), xp.argmax(a[:, 0]), v),
    "sums at rows": lambda a, v, s: add_at(a, (v > 0).astype(int), xp.broadcast_to(v, (4, 4))),
    "failing factors": lambda a, v, s: xp.isfinite(cholesky(a @ a.T - np.eye(3)).sum()),
    "singular systems": lambda a, v, s: linear_solve(xp.where(s > 0, a @ a.T, 0), a),
}


def operands(seed, count=23):
    random = np.random.default_rng(seed)
    return random.normal(size=(count, 3, 4)), random.normal(size=(count, 4)), random.normal(size=count)


def alone(function, arrays):
    with driver.running(host=True):
        return np.array([function(*row) for row in zip(*arrays, strict=True)])


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations(name):
    for seed, count in enumerate([1, 3, 4, 23]):  # Some as many as an axis is long.
        arrays = operands(seed, count)
        np.testing.assert_allclose(stacked(OPERATIONS[name], arrays, 1), alone(OPERATIONS[name], arrays), atol=1e-12)


def test_each_problem_does_only_its_own_work():
    sizes = []

    def collatz(start):
        def step(carry):
            sizes.append(len(carry[0].current))
            number, steps, peak = carry
            new = branch(number % 2 == 0, lambda: number // 2, lambda: 3 * number + 1 + 0 * start)
            return new, steps + 1, select(new > start, {"above": new}, peak)

        return while_loop(lambda carry: carry[0] > 1, step, (start, 0, None))[1:]

    steps, peak = stacked(collatz, (np.array([1, 6, 27, 8]),), 1)
    assert steps.tolist() == [0, 8, 111, 3]
    assert peak["above"].tolist() == [0, 8, 40, 0]
    assert sum(sizes) == steps.sum()


@pytest.mark.parametrize("width", [1, 8])
def test_kernels(width, compilations):
    function = kernel(lambda a, v, s: xp.tanh(a @ v) * s)

    def half(a, v, s):
        return branch(s > 0, lambda: function(a, v, s), lambda: a[:, 0])

    for seed, count in enumerate([23, 50]):
        a, v, s = operands(seed, count)
        expected = np.where(s[:, None] > 0, np.tanh(np.einsum("nij,nj->ni", a, v)) * s[:, None], a[:, :, 0])
        compilations.clear()
        np.testing.assert_allclose(stacked(half, (a, v, s), width), expected, atol=1e-12)
    assert not compilations


def test_python_cannot_branch_on_a_stack():
    with pytest.raises(TypeError, match="no one value"):
        stacked(lambda s: 1 if s > 0 else 0, (np.ones(3),), 1)
