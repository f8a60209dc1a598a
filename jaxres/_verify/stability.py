"""How the forcing treats a nearby trajectory."""

import numpy as np
from jaxtyping import Array, Complex, Float

from .._numerics.arrays import Scalar, by_precision, epsilon, float_dtype, ratio
from .._numerics.driver import on_host, put, scan, while_loop, xp
from .algebra import qr
from .lobatto import product
from .replay import Tangents

_APART = 12, 6  # Modes this many e-folds apart no longer affect each other: in float64, and in float32.
_RANGE = 600, 70  # The e-folds that a number can span: a little under the logarithm of the largest float.
_QR_STEPS = 100  # A limit on the steps for one eigenvalue, which takes about five.


def amplification(tangents: Tangents) -> Scalar:
    """The largest factor by which an open-loop replay magnifies an error made at some time along the path."""
    total = xp.cumsum(xp.pad(tangents.growth, (1, 0)))
    return xp.exp(xp.max(total - xp.minimum.accumulate(total)))


def _eigenvalues(matrix: Float[Array, "r r"]) -> Complex[Array, " r"]:
    """Under a trace, by the QR algorithm with Wilkinson's shift, as JAX's `eigvals` cannot be exported for a GPU."""
    size, finite = len(matrix), xp.isfinite(matrix).all()
    if on_host():
        return xp.linalg.eigvals(matrix) + 0j if finite else xp.full(size, np.nan + 0j)
    identity = xp.eye(size)

    def step(carry: tuple) -> tuple:
        """The rows after `k` are done, and are kept as those of the identity."""
        a, k, steps, found = carry
        active = (xp.arange(size) <= k)[:, None] & (xp.arange(size) <= k)
        half, coupling = (a[k - 1, k - 1] - a[k, k]) / 2, a[k - 1, k] * a[k, k - 1]
        root = xp.sqrt(half**2 + coupling)
        far = half + xp.where((half.conj() * root).real < 0, -root, root)
        shift = (a[k, k] - ratio(coupling, far)) * identity
        q, r = qr(xp.where(active, a - shift, identity))
        a = product(r, q) + shift
        left = xp.where(xp.arange(size) < k, xp.abs(a[k]), 0).max()
        done = (left <= size * epsilon() * (xp.abs(a[k, k]) + xp.abs(a[k - 1, k - 1]))) | (steps >= _QR_STEPS)
        return a, k - done, xp.where(done, 0, steps + 1), put(found, k, a[k, k])

    start = xp.where(finite, matrix, 0) + 0j, xp.array(size - 1), xp.array(0), xp.zeros(size) + 0j
    a, _, _, found = while_loop(lambda carry: carry[1] > 0, step, start)
    return xp.where(finite, put(found, 0, a[0, 0]), xp.nan)


def spectrum(tangents: Tangents) -> tuple[Float[Array, " r"], Complex[Array, " r"] | None]:
    """log|μ| and μ/|μ| for the eigenvalues μ of the map ε(0) -> ε(τ), the largest first.

    Unlike its singular values, these do not depend on the units of the state. With ε sampled they are the leading
    rates of growth instead, and have no phase.
    """
    size = len(tangents.turn)
    diagonals = xp.abs(xp.diagonal(tangents.triangles, axis1=1, axis2=2))
    totals = xp.cumsum(xp.pad(xp.log(xp.maximum(diagonals, np.finfo(float_dtype()).tiny)), ((1, 0), (0, 0))), axis=0)
    logs = totals[-1]
    if not tangents.full:
        return xp.sort(logs)[::-1], None
    # The product of the triangles is exp(logs) times rows of modest size, so that nothing overflows.
    factors = tangents.triangles * xp.exp(xp.triu(totals[:-1, None] - totals[1:, :, None]))
    rows = scan(lambda rows, factor: (product(factor[0], rows), ()), xp.eye(size), (factors,))[0]
    # Scales far apart do not interact, so bring them nearer, and put the difference back afterwards.
    gap = min(by_precision(*_APART), by_precision(*_RANGE) / size)
    near = xp.cumsum(xp.pad(xp.maximum(xp.diff(logs), -gap), (1, 0)))
    values = _eigenvalues(xp.exp(near - near.mean())[:, None] * product(rows, tangents.turn))
    values = values[xp.argsort(xp.abs(values))][::-1]
    return xp.log(xp.abs(values)) + xp.sort(logs - near)[::-1] + near.mean(), ratio(values, xp.abs(values))
