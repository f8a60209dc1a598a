"""The Riccati equation along a path, and weights for it that need no units.

With A and B the derivatives of the rate by x and F, −Ṗ = AᵀP + PA − PBBᵀP + Q, and the gain is BᵀP. It is integrated
over the time that is left, which is negative while the final state is being held.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import adaptive
from .._numerics.arrays import Flag, Scalar, constant, ratio, take
from .._numerics.driver import algorithm, kernel, on_host, pointwise, stop_gradient, xp
from .._problem.model import Force, Model, State
from .._problem.solution import Solution
from .sources import Polynomials, next_edge, within_step

Square = Float[Array, "d d"]
_RESPONSE = 1 / 20  # Defines the default weights: the part of the duration in which they correct an error.
# For the default weight at the end, the final state is held until P has settled.
_HOLD = 5 * _RESPONSE
_PROBES = 16  # The times at which the default weights look at the path.
_DOUBLINGS = 24  # The Gramian's horizon starts so many halvings short, where one Taylor step is exact.
_MOST_GROWTH = 6  # It stops doubling before the unstable modes, in sum, have grown by this: about two e-foldings.
_OUT_OF_REACH = 1e-24  # Of the largest entry of the Gramian. A smaller one is rounding.
_FEWEST_STEPS, _MOST_STEPS = 64, 2**20  # Limits on the steps over the duration.
_FALL = 100  # A block of steps ends once P has fallen by this factor, so that its tolerance can follow.
_TRACED_STEPS = 512, 32  # A size of buffer under a trace: so many, and so many more for each segment of the path.


def _linearised(model: Model, t: Scalar, x: State, force: Force) -> tuple[Square, Float[Array, "d p"]]:
    def rate(x: State, force: Force) -> State:
        return model.field(t, jnp.concatenate([x, model.x0[x.size :]]), force)[: x.size]

    return jax.jacfwd(rate, (0, 1))(x, force)


_along = pointwise(lambda model: max(2**12 // model.size**2, 1))(_linearised)


def _path(solution: Solution, times: Array) -> tuple[Array, Array, Array]:
    return times, solution._elapsed(times, "state"), solution._elapsed(times, "forcing")


def _gramian_diagonal(a: Square, b: Float[Array, "d p"], horizon: Scalar) -> tuple[State, Scalar]:
    """The diagonal of the controllability Gramian of fixed A and B, by doubling; and the horizon that it is for."""

    def double(_: int, carry: tuple[Square, Square, Scalar]) -> tuple[Square, Square, Scalar]:
        change, gramian, length = carry  # The first is the propagator less the identity, which keeps its digits.
        moved = gramian + change @ gramian
        longer = 2 * change + change @ change, gramian + moved + moved @ change.T, 2 * length
        return jax.tree.map(lambda new, old: jnp.where(jnp.trace(longer[0]) < _MOST_GROWTH, new, old), longer, carry)

    first = horizon / 2**_DOUBLINGS
    start = first * a + (first * a) @ (first * a) / 2, (first * b) @ b.T, first
    _, gramian, length = jax.lax.fori_loop(0, _DOUBLINGS, double, start)
    return jnp.diag(gramian), length


@kernel
def _default_weights(a: Float[Array, "k d d"], b: Float[Array, "k d p"], duration: Scalar) -> tuple[Square, Square]:
    """Q, and a first Q_end: an error in a component costs what it would take the forcing to make that error."""
    reaches, lengths = jax.lax.map(lambda pair: _gramian_diagonal(pair[0], pair[1], _RESPONSE * duration), (a, b))
    reach, lasting = reaches.mean(axis=0), (lengths[:, None] * reaches).mean(axis=0)
    moved = reach > _OUT_OF_REACH * reach.max()
    return jnp.diag(ratio(1, moved * lasting)), jnp.diag(ratio(1, moved * reach))


class _Riccati(NamedTuple):
    """An `adaptive.System`."""

    model: Model
    solution: Solution
    weight: Square
    floor: State  # A block of steps ends once the diagonal of P is below this.

    @property
    def reads_time(self) -> bool:
        return False  # The path's mesh has already found whatever is narrow.

    @property
    def size(self) -> int:
        return self.weight.size

    def stop(self, left: Scalar) -> Scalar:
        duration = self.solution.duration
        edges = duration - self.solution._mesh()[::-1]
        return jnp.minimum(next_edge(edges, left), left + duration / _FEWEST_STEPS)

    def times(self, left: Array, width: Array, fractions: Array) -> Array:
        """Since the start, and on a step's own side of any jump."""
        duration = self.solution.duration
        offset = 2 * (abs(self.model.t0) + duration)
        return duration - xp.maximum(within_step(left, width, fractions, offset), within_step(0, duration, 0, offset))

    def inputs(self, left: Scalar, width: Scalar, fractions: Array) -> tuple[Array, Array, Array]:
        return _path(self.solution, self.times(left, width, fractions))

    def rate(self, left: Scalar, y: Array, point: tuple[Array, Array, Array]) -> Array:
        (a, b), cost = _linearised(self.model, *point), y.reshape(self.weight.shape)
        gain, pulled = b.T @ cost, cost @ a
        return (pulled + pulled.T - gain.T @ gain + self.weight).ravel()

    def observe(self, left: Scalar, y: Array) -> Array:
        return y

    def pauses(self, observed: Array) -> Flag:
        return jnp.any(observed[-1, :: len(self.weight) + 1] < self.floor)


def _advance(system: _Riccati, run: adaptive.Run) -> tuple[adaptive.Run, adaptive.StepBlock]:
    """The error in an entry of P is measured against the present diagonal, which bounds that entry."""
    diagonal = xp.abs(stop_gradient(run.y[:: len(system.weight) + 1]))
    scale = xp.outer(xp.sqrt(diagonal), xp.sqrt(diagonal)).ravel()
    return adaptive.advance(system._replace(floor=diagonal / _FALL), run._replace(scale=scale))


def _record(system: _Riccati, steps: adaptive.StepBlock) -> Float[Array, "n k q"]:
    """The polynomials of the gain's rows and the planned state."""
    times = system.times(steps.starts[:, None], steps.widths[:, None], constant(adaptive.NODES)[None])
    _, states, _ = point = _path(system.solution, times)
    costs = steps.values.mT.reshape(*times.shape, *system.weight.shape)
    rows = xp.concatenate([_along(system.model, *point)[1].mT @ costs, states[..., None, :]], axis=-2)
    return adaptive.polynomial(rows.reshape(*times.shape, -1).mT)


def _on_host(system: _Riccati, run: adaptive.Run) -> tuple[adaptive.Run, Polynomials]:
    size = (system.model.field.inputs + 1) * system.model.size
    starts, pieces = [run.t[None]], [xp.zeros((1, size, len(adaptive.NODES)))]
    while run.going and run.steps < _MOST_STEPS:
        run, steps = _advance(system, run)
        if (taken := steps.widths > 0).any():
            starts.append(steps.starts[taken])
            pieces.append(_record(system, take(steps, taken)))
    return run, Polynomials(
        constant(np.append(np.concatenate(starts), run.t)), constant(np.concatenate(pieces))
    ).padded()


def _traced(system: _Riccati, run: adaptive.Run) -> tuple[adaptive.Run, Polynomials]:
    def step(run: adaptive.Run, _: None) -> tuple[adaptive.Run, tuple[Array, Array]]:
        run, steps = _advance(system, run)
        return run, (steps.starts[0], _record(system, steps)[0])

    count = _TRACED_STEPS[0] + _TRACED_STEPS[1] * len(system.solution._mesh())
    run, (starts, pieces) = jax.lax.scan(jax.checkpoint(step), run, length=count)
    return run, Polynomials(jnp.append(starts, run.t), pieces)


@algorithm
def regulator(model: Model, solution: Solution, weight: Square | None, end_weight: Square | None) -> Polynomials:
    """The rows of the gain and the planned state, against the time that is left. NaN if the equation is lost."""
    duration, hold = solution.duration, 0 if end_weight is not None else _HOLD
    if weight is None or end_weight is None:
        probes = duration * constant((np.arange(_PROBES) + 0.5) / _PROBES)
        defaults = _default_weights(*_along(model, *_path(solution, probes)), duration)
        weight, end_weight = (d if w is None else w for w, d in zip((weight, end_weight), defaults, strict=True))
    system, cost = _Riccati(model, solution, weight, xp.diag(end_weight)), end_weight.ravel()
    run = adaptive.begin(-hold * duration, duration, cost, cost, duration / _FEWEST_STEPS)
    run, gains = (_on_host if on_host() else _traced)(system, run)
    return gains._replace(coefficients=xp.where(run.t >= duration, gains.coefficients, np.nan))
