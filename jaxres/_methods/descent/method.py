"""The options and the solver of a method whose only unknown is the forcing, with the states following from it."""

import abc
import dataclasses
from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar
from ..._numerics.driver import optional, xp
from ..._numerics.mesh import Edges
from ..._problem.inputs import MAX_SEGMENTS, count, tolerance
from ..._problem.model import Model
from ..._problem.solution import Outcome
from ..interface import TIGHTEST, Bisection, Method, Optimality, Seed, Solver, Values
from .derivative import optimality
from .path import DescentPath

DEFAULT_SOLVER = diffrax.Dopri8()


class DescentSolver(Solver):
    meshes = 16, 64  # Most problems need no more than the first.
    usable_error = 0.1  # A forcing fitted to a worse path may lead anywhere on the true one.

    @abc.abstractmethod
    def roll_out(self, model: Model, times: Array, force: Values) -> Float[Array, "n+1 d"]:
        """The state at each of `times`."""

    @abc.abstractmethod
    def path(self, edges: Edges, duration: Scalar, states: Array, costates: Array, force: Values) -> DescentPath:
        """One that takes this solver's steps between the edges."""

    def adopt(self, model: Model, seed: Seed) -> Seed:
        return seed._replace(states=None, costates=None, multiplier=None)

    def seed_of(self, model: Model, outcome: Outcome) -> Seed:
        return outcome.path.seed

    def unforced(self, model: Model, edges: Edges, duration: Scalar) -> DescentPath:
        edges = model.aligned(edges, duration)
        force = xp.zeros((len(edges) - 1, self.points, model.field.inputs), duration.dtype)
        states = self.roll_out(model, duration * edges, force)
        path = self.path(edges, duration, states, xp.zeros_like(states), force)
        coefficients = optional(lambda shapes: xp.zeros((shapes.count, force.shape[2]), force.dtype), model.shapes)
        return dataclasses.replace(path, coefficients=coefficients)

    def bisect(self, model: Model, path: DescentPath) -> Bisection:
        return path.bisect(model)

    def optimality(self, model: Model, outcome: Outcome) -> Optimality:
        return optimality(model, outcome)


class DescentMethod(Method):
    optimiser: Any = eqx.field(static=True)
    segments: int | None = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(self, optimiser: Any, segments: int | None, rtol: float | None, max_steps: int | None):
        if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
            raise TypeError(
                f"`optimiser` must be an optax optimiser such as `optax.adam(1e-2)`, but got {optimiser!r}."
            )
        self.optimiser = optimiser
        self.segments = None if segments is None else count("segments", segments, 1, MAX_SEGMENTS)
        self.rtol = None if rtol is None else tolerance(rtol, TIGHTEST)
        self.max_steps = None if max_steps is None else count("max_steps", max_steps, 1, 2**30)


def check_problem(name: str, model: Model) -> None:
    """Refuses what descent, by the method of this `name`, cannot do."""
    model.check_for_descent(name)
    if model.counts[1]:
        raise ValueError(
            f"`{name}` cannot hold a `path_inequality`, a `terminal_inequality`, or `bounds` on a `Basis`. "
            "Use `method=jaxres.Collocation()`, or name no method."
        )
