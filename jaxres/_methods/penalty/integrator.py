"""The path under a piecewise polynomial forcing, by one call of `diffrax.diffeqsolve` for each segment.

The forcing may jump between segments, so no step is allowed to cross an edge.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, ratio
from ..._numerics.driver import kernel, pointwise, xp
from ..._numerics.mesh import gauss, interpolate
from ..._problem.clock import instant
from ..._problem.field import Field
from ..._problem.model import Model, State
from ..descent.path import DescentPath, Windows
from ..descent.rollout import advance, integrate, map_step
from ..interface import Values
from .replay import Record, replayed

_ADAPTIVE_STEPS = 4096  # The most in one segment: diffrax's own default for a solve.
_BLOCK = 16  # Segments in one call on the host: as many as the first mesh has.


def _rate(t: Any, x: State, field: Field, start: Scalar, width: Scalar, force: Float[Array, "q p"]) -> State:
    fraction = ratio(t - start, width)
    now = instant(field.jumping, start, width, fraction)
    return field(now, x, interpolate(gauss(len(force))[0], force, fraction))


def _reversible(function: Callable[[Field, Scalar, Scalar, Array, State], State]) -> Callable[..., State]:
    """Gives a segment that has only forward mode a reverse mode too, by forming its Jacobians."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[State, State]:
        by_force, by_state = jax.jacfwd(function, (3, 4))(*primals)
        return function(*primals), jnp.tensordot(by_force, tangents[3]) + by_state @ tangents[4]

    return wrapped


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Integrator:
    """The user's choices for `diffeqsolve`."""

    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController
    adjoint: diffrax.AbstractAdjoint

    @property
    def adaptive(self) -> bool:
        return not isinstance(self.controller, diffrax.ConstantStepSize)

    def _solve(
        self, field: Field, t: Scalar, width: Scalar, force: Float[Array, "q p"], x: State, saveat: diffrax.SaveAt
    ) -> diffrax.Solution:
        args, structure = jax.tree.flatten((field, t, width, force))  # `BacksolveAdjoint` fails on an empty tuple.
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, args: _rate(t, x, *jax.tree.unflatten(structure, args))),
            self.solver,
            t,
            t + width,
            None if self.adaptive else 2 * jax.lax.stop_gradient(width),  # A step past the end is cut to the end.
            x,
            args,
            saveat=saveat,
            stepsize_controller=self.controller,
            adjoint=self.adjoint,
            max_steps=_ADAPTIVE_STEPS if self.adaptive else 1,
            throw=False,
        )

    @kernel  # So that it is traced once, for all its uses.
    def advance(self, field: Field, t: Scalar, width: Scalar, force: Float[Array, "q p"], x: State) -> State:
        """The state at the end of the segment that starts at `t`, or NaN if the solve fails."""
        if field.is_map:
            return map_step(field, t, width, force, x)
        solution: Any = self._solve(field, t, width, force, x, diffrax.SaveAt(t1=True))
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)

    @kernel
    def record(self, field: Field, t: Scalar, width: Scalar, force: Float[Array, "q p"], x: State) -> Record:
        """As `advance`, with the steps that it took. It is never differentiated."""
        parts = diffrax.SubSaveAt(t1=True), diffrax.SubSaveAt(steps=True, fn=lambda t, x, args: None)
        plain = dataclasses.replace(self, adjoint=diffrax.ForwardMode())  # Whose loop keeps no checkpoints.
        solution: Any = plain._solve(field, t, width, force, x, diffrax.SaveAt(subs=parts))
        end = jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0][0], jnp.nan)
        return Record(end, ratio(solution.ts[1] - t, width), solution.stats["num_accepted_steps"])

    @property
    def for_gradients(self) -> Callable[..., State]:
        """`advance`, for reverse mode by the forcing and the state."""
        if isinstance(self.adjoint, diffrax.ForwardMode):
            return _reversible(self.advance)
        # An adaptive solve's checkpoints are then held for one segment at a time.
        return jax.checkpoint(self.advance) if self.adaptive else self.advance

    def states(self, model: Model, times: Array, force: Values, jolts: Array | None = None) -> Float[Array, "n+1 d"]:
        """At each of `times`, with `jolts` as for `integrate`."""
        return integrate(partial(self.for_gradients, model.field), times, model.x0, force, jolts)

    @property
    def _key(self) -> tuple:
        """It is compared by value, as a static argument must be, even if a controller holds arrays."""
        leaves, structure = jax.tree.flatten((self.solver, self.controller, self.adjoint))
        return structure, *(np.asarray(leaf).tobytes() if eqx.is_array(leaf) else leaf for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Integrator) and self._key == other._key)


roll_out = kernel(Integrator.states)


@pointwise(lambda _: _BLOCK)
def _segment(shared: tuple[Field, Integrator], t: Scalar, width: Scalar, force: Array, x: State, costate: State) -> Any:
    """The end of a segment, and `costate` pulled back from there to the forcing and to the start."""
    field, integrator = shared
    end, pull_back = jax.vjp(partial(integrator.for_gradients, field, t, width), force, x)
    return end, *pull_back(costate)


class PenaltyPath(DescentPath):
    method = "Penalty"
    solver: Integrator = eqx.field(static=True)  # type: ignore[assignment]

    def advance(self, field: Field, t: Scalar, width: Scalar, force: Float[Array, "q p"], x: State) -> State:
        """The derivatives of a solution take both modes, to any order, as fixed steps do."""
        solver, segment = self.solver.solver, (field, t, width, force, x)
        if field.is_map or not self.solver.adaptive:
            return advance(solver, *segment)
        return replayed(solver, self.solver.record(*jax.lax.stop_gradient(segment)), *segment)

    def windows(self, model: Model, times: Array, starts: Array, force: Array, costates: Array) -> Windows:
        def across(i: int, x: Array, costates: Array) -> tuple[Array, Array, Array]:
            t, width = times[:, i], times[:, i + 1] - times[:, i]
            return _segment((model.field, self.solver), t, width, force[:, i], x, costates)

        states, by_force = [starts], list[Array]()
        for i in range(force.shape[1]):
            states.append(across(i, states[-1], costates)[0])
        for i in reversed(range(force.shape[1])):
            _, pulled, costates = across(i, states[i], costates)
            by_force.insert(0, pulled)
        return states[-1], costates, xp.concatenate(by_force, axis=1)
