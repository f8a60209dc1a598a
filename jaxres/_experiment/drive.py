"""`drive`: plays a forcing on a plant."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, PyTree

from .._numerics.arrays import Flag, Scalar
from .._numerics.compile import refusing
from .._numerics.driver import algorithm, is_traced, on_host, staged, to_host, xp
from .._problem.format import describe, table
from .._problem.inputs import positive_scalar, real_array
from .._problem.model import Model
from .._problem.problem import Problem, as_model
from .._problem.results import RESULTS, member
from .._problem.solution import Solution
from .plant import bare_plant
from .playback import DEFAULT_HORIZON, Playback, Setup, respond
from .slopes import respond_with_slopes
from .sources import as_source

if TYPE_CHECKING:
    import pandas
    import xarray

_without_derivative = refusing("`Response.state` has no derivative. Use `jaxres.simulate`, which has.")


@algorithm
def _states(setup: Setup, end: Scalar, times: Array) -> PyTree:
    setup = setup if on_host() else _without_derivative(setup)
    states = Playback.of(setup).states(xp.clip(times.ravel() - setup[0].t0, 0, end))
    states = states.reshape(*times.shape, states.shape[1])
    return states if setup[0].packing is None else setup[0].packing.unpack(states)


class Response(eqx.Module):
    """What a plant did under a forcing.

    Attributes:
        reached: Whether K crossed zero within the horizon.
        time: When it first did, on the plant's clock. NaN unless `reached`.
        effort: ½∫|F|² dt until then. NaN unless `reached`.
        result: A member of `RESULTS`, which says why not.
    """

    reached: Flag
    time: Scalar
    effort: Scalar
    result: RESULTS
    _end: Scalar
    _setup: Setup

    def state(self, t: ArrayLike) -> PyTree:
        """The plant's x(t). A time outside the run, which ends at the crossing, means the nearer end."""
        states: Any = _states
        for _ in range(self._end.ndim):
            states = jax.vmap(states, (0, 0, None))
        return states(self._setup, self._end, real_array("t", t))

    def __repr__(self) -> str:
        batch = self.time.shape
        return table(
            "Response", batch, [(n, describe(getattr(self, n), batch)) for n in ("reached", "result", "time", "effort")]
        )


def as_plant(plant: Problem, name: str = "plant") -> Model:
    model = as_model(plant, name)
    bare_plant(to_host(model), name)
    return model


def drive(
    plant: Problem,
    forcing: "Solution | Callable[[Any], Any] | xarray.Dataset | pandas.DataFrame",
    *,
    horizon: ArrayLike | None = None,
) -> Response:
    """Applies `forcing` to `plant` until its K first crosses zero, however briefly. Works under `jit` and `vmap`.

    `effort` and `time` have first derivatives, in both modes, by the parameters of the plant and of the forcing. They
    are NaN where the plant misses the target or only grazes it, or where its rate jumps with its state on the way.

    Args:
        plant: The system that is driven, with a scalar `terminal`, or else a scalar `terminal_inequality`. Its `bounds`
            clip the forcing. Its costs and its path inequality play no part. It takes any `Free` values from the
            `Solution` that is played.
        forcing: A function F(t) written in JAX; a Dataset or DataFrame with `forcing` over `time`, which is zero
            outside those times; or a `Solution`, which goes on past its duration by its model's state and adjoint
            equations.
        horizon: How long to wait. Default: ten times the longer of the plant's and the solution's durations.
    """
    model, limit = as_plant(plant), None if horizon is None else positive_scalar("horizon", horizon)
    length = DEFAULT_HORIZON * model.duration if limit is None else limit
    setup = model, as_source(forcing, model, length), limit
    reached, arrival = respond_with_slopes(staged(setup)) if is_traced(setup) else respond(*setup)
    return Response(reached, arrival.time, arrival.effort, member(arrival.result), arrival.end, setup)
