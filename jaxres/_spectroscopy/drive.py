"""`drive`: plays a forcing on a plant."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from .._numerics.arrays import Flag, Scalar
from .._numerics.compile import refusing
from .._numerics.driver import algorithm, on_host, xp
from .._problem.callables import trace
from .._problem.format import describe, table
from .._problem.inputs import positive_scalar, real_array
from .._problem.model import Model
from .._problem.problem import Problem, as_model
from .._problem.program import Function
from .._problem.results import RESULTS, member
from .._problem.solution import Solution
from .._solve.guess import check_solution
from .playback import Arrival, Playback
from .sources import Design, Waveform

_without_derivative = refusing("`drive` has no derivative, as its first crossing can jump. Use finite differences.")
Setup = tuple[Model, Solution | Function, Scalar | None]  # The plant, the forcing and the horizon.


def _playback(setup: Setup) -> Playback:
    plant, forcing, horizon = setup if on_host() else _without_derivative(setup)
    return Playback(
        plant, Design.of(forcing) if isinstance(forcing, Solution) else Waveform(forcing, plant.x0), horizon
    )


@algorithm
def _states(setup: Setup, end: Scalar, times: Array) -> Array:
    states = _playback(setup).states(xp.clip(times.ravel(), 0, end))
    return states.reshape(*times.shape, states.shape[1])


class Response(eqx.Module):
    """What a plant did under a forcing.

    Attributes:
        reached: Whether K crossed zero within the horizon.
        time: When it first did. NaN unless `reached`.
        effort: ½∫|F|² dt until then. NaN unless `reached`.
        result: A member of `RESULTS`, which says why not.
    """

    reached: Flag
    time: Scalar
    effort: Scalar
    result: RESULTS
    _end: Scalar
    _setup: Setup

    def state(self, t: ArrayLike) -> Float[Array, "... d"]:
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


@algorithm
def respond(plant: Model, forcing: Solution | Function, horizon: Scalar | None) -> tuple[Flag, Arrival]:
    """Whether the target is reached, and how."""
    arrival = _playback((plant, forcing, horizon)).until_crossing()
    return ~xp.isnan(arrival.time), arrival


def as_plant(plant: Problem, name: str = "plant") -> Model:
    model = as_model(plant, name)
    if model.constraints != 1:
        raise ValueError(
            f"`{name}` must have a scalar `terminal`, whose crossing of zero ends the run, but it has "
            f"{model.constraints} components. Use one, such as the distance to the target less a small radius."
        )
    return model


def drive(plant: Problem, forcing: Solution | Callable[[Any], Any], *, horizon: ArrayLike | None = None) -> Response:
    """Applies `forcing` to `plant` until its K first crosses zero, however briefly. Works under `jit` and `vmap`.

    Args:
        plant: The system that is driven, with a scalar `terminal`. Its `bounds` clip the forcing.
        forcing: A function F(t) written in JAX, or a `Solution`, whose forcing goes on past its own duration by its
            model's state and adjoint equations.
        horizon: When to give up. Default: ten times the longer of the plant's and the solution's durations.
    """
    model = as_plant(plant)
    source: Solution | Function
    if isinstance(forcing, Solution):
        check_solution("forcing", forcing, model)
        source = forcing
    elif callable(forcing):
        source = trace("forcing", lambda t, x, args: forcing(t), model.x0, None, call="`forcing(t)`, with t a scalar")
        if source.shape != (model.field.inputs,):
            raise ValueError(
                f"`forcing` must give shape ({model.field.inputs},), one value for each input, but gave {source.shape}."
            )
    else:
        raise TypeError(f"`forcing` must be a `Solution` or a function F(t), but got {type(forcing).__name__}.")
    setup = model, source, None if horizon is None else positive_scalar("horizon", horizon)
    reached, (time, effort, result, end) = respond(*setup)
    return Response(reached, time, effort, member(result), end, setup)
