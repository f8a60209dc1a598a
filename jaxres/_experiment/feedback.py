"""`feedback`: the linear-quadratic regulator along an optimal path."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numerics.arrays import Scalar, epsilon
from .._numerics.driver import algorithm, is_traced, xp
from .._problem.format import describe, table
from .._problem.inputs import real_array
from .._problem.model import Model
from .._problem.packing import Packing, as_state
from .._problem.problem import Problem, as_model
from .._problem.solution import Solution
from .._solve.guess import check_solution
from .plant import refuse_map, settled, without_costs
from .riccati import regulator
from .sources import Polynomials
from .weights import as_matrix


@algorithm
def _read(law: "Feedback", t: Array) -> tuple[Float[Array, "... p d"], Float[Array, "... d"]]:
    """The gain and the planned state."""
    values = law._table.at(xp.clip(law._duration - (t - law._t0), 0, law._duration))
    rows = values.reshape(*t.shape, -1, law._size)
    return rows[..., :-1, :], rows[..., -1, :]


class Feedback(eqx.Module):
    """The law δF = −`gain(t)` @ δx, where δx is the state less the planned one. Call it as `law(t, x)`.

    A time outside the solution's means the nearer end, so afterwards the law holds the plant near the final state.
    """

    _table: Polynomials  # The rows of the gain and then the planned state, against the time that is left.
    _t0: Scalar
    _duration: Scalar
    _size: int = eqx.field(static=True)
    _packing: Packing | None = eqx.field(static=True)

    def gain(self, t: ArrayLike) -> Float[Array, "... p d"]:
        """A row for each input, and a column for each real component of the state. The shape of `t` goes in front."""
        return self._at(real_array("t", t))[0]

    def __call__(self, t: ArrayLike, x: PyTree) -> Float[Array, "... p"]:
        """`x` is in the structure of `x0`, with the shape of `t` in front."""
        times = real_array("t", t)
        gain, planned = self._at(times)
        state = real_array("x", x) if self._packing is None else self._packing.pack(as_state(x), times.ndim)
        if state.size != planned.size:
            raise ValueError(f"`x` must be a state of {self._size} real numbers at each time, but has {state.size}.")
        return -jnp.sum(gain * (state.reshape(planned.shape) - planned)[..., None, :], axis=-1)

    def _at(self, times: Array) -> tuple[Array, Array]:
        if self._duration.ndim:
            raise ValueError(f"This is a batch of laws, of shape {self._duration.shape}. Call them under `jax.vmap`.")
        return _read(self, times)

    def __repr__(self) -> str:
        batch = self._duration.shape
        return table(
            "Feedback", batch, [("t0", describe(self._t0, batch)), ("duration", describe(self._duration, batch))]
        )


def _as_weight(name: str, weight: Any, model: Model) -> Float[Array, "d d"] | None:
    if weight is None:
        return None
    matrix = as_matrix(name, weight, model)
    if matrix.shape != (model.size, model.size):
        raise ValueError(f"`{name}` must be a diagonal or a square matrix, but has shape {matrix.shape}.")
    matrix = (matrix + matrix.T) / 2
    if not is_traced(matrix):
        sizes = np.sqrt(np.abs(np.diag(matrix)))
        sizes = np.where(sizes > 0, sizes, 1)
        if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0] < -(
            epsilon() ** 0.5
        ):
            raise ValueError(f"`{name}` must be finite and positive semidefinite, with no negative weight: {weight!r}.")
    return matrix


def _check_path(solution: Any, model: Model) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a `jaxres.Solution`, but got {type(solution).__name__}.")
    check_solution("solution", solution, model)
    refuse_map(solution._model, "solution", "`feedback`", "Pass the solution of `problem`.")
    if solution._model.size != model.size:
        raise ValueError(
            f"`solution` has a state of {solution._model.size} real numbers, but `problem` has {model.size}. "
            "Pass the problem that it solves."
        )
    if not is_traced(starts := (solution._model.t0, model.t0)) and float(starts[0]) != float(starts[1]):
        raise ValueError(f"`solution` starts at t0 = {starts[0]}, but `problem` at {starts[1]}. Give them the same.")


def feedback(problem: Problem, solution: Solution, *, state_weight: Any = None, end_weight: Any = None) -> Feedback:
    """The regulator that holds a plant on the path of `solution`. Pass it to `simulate` as `feedback`.

    For the dynamics linearised along the path, it minimises ∫(δxᵀ Q δx + |δF|²) dt + δxᵀ Q_end δx. It does not know of
    bounds or inequalities, so leave it room within those. Works under `jit`, `vmap` and derivatives.

    Args:
        problem: The model that is linearised.
        solution: The path.
        state_weight: Q: a scalar, a diagonal, the like of `x0`, or a matrix over the real components of the state. The
            default is the same law in any units, and corrects an error in about a twentieth of the duration.
        end_weight: Q_end, in the same forms. Default: the cost of then holding the final state, under the same Q.
    """
    whole = as_model(problem)
    refuse_map(whole, "problem", "`feedback`", "Give `simulate` a law of your own, as `feedback=lambda k, x: ...`.")
    _check_path(solution, whole)
    model = without_costs(settled(whole, solution))
    weights = _as_weight("state_weight", state_weight, model), _as_weight("end_weight", end_weight, model)
    gains = regulator(model, solution, *weights)
    if not is_traced(gains) and not np.isfinite(gains.coefficients).all():
        raise ValueError(
            "The Riccati equation could not be followed along `solution`. Check that it succeeded, and that the "
            "dynamics have a derivative along it. If the weights are large, or the problem is very stiff, lower them."
        )
    return Feedback(gains, real_array("t0", model.t0), solution.duration, model.size, model.packing)
