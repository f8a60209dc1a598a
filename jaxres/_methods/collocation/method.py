"""The `Collocation` method."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, constant
from ..._numerics.driver import kernel, optional, update_if, xp
from ..._numerics.mesh import Edges, combine, lagrange, within
from ..._problem.inputs import MAX_SEGMENTS, count, tolerance
from ..._problem.model import Model
from ..._problem.results import RESULTS, among
from ..._problem.solution import Outcome
from ..._problem.structure import has_hessians
from ..descent.path import roll_out
from ..direct.method import Direct
from ..interface import TIGHTEST, Bisection, Method, Optimality, Perturbation, Restarts, Seed, Solver, Stepper
from . import switches
from .derivative import optimality
from .inequalities import has_barrier
from .newton import begin
from .path import GAUSS, TO_GAUSS, CollocationPath
from .radau import NODES, STAGES, States, tableau_for
from .state import NewtonState

LARGEST = 500  # States plus inputs. A step then needs gigabytes and about a minute, and grows as their cube.
_STEPS = 400  # Most starts take 10 to 100.
_GUESS_STEPS = 3000  # IPOPT's `max_iter`. The user's guess deserves more patience than a start that can be drawn again.
# Between two looks at the mesh, which is what most often holds a slower iteration back; and for one with a barrier or a
# free τ, whose progress a new round would set back.
_ROUND_STEPS = 100, 150
_SMOOTH = 1e-3  # The roughness of a swing of 2.5 radians a segment.
_RESTART_SIZES = np.array([0.1, 0.3, 0.5, 0.2, 0.7])
_NEARLY = 1e-2, 1e-3  # Stationarity and feasibility at which a kink, or a drifting invariant, may hold Newton's method.


@kernel
def _iterated(model: Model, kicks: Float[Array, "n p"]) -> States:
    """A map's states, at both ends of each step."""

    def step(x: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        following = model.field.step(given[0], x, given[1])
        return following, xp.stack([x, following])

    return jax.lax.scan(step, model.x0, (constant(np.arange(len(kicks))), kicks))[1]


def _driven(model: Model, seed: Seed) -> States:
    """The states at the nodes under the forcing of `seed`, by an explicit step from each node to the next."""
    if model.is_map:
        return _iterated(model, model.clip(xp.mean(seed.force, axis=1)))
    solver, s = Direct()._solver, xp.concatenate([seed.edges[:1], within(seed.edges, NODES).ravel()])
    force = model.clip(seed.resampled(s, solver.points).force)
    return roll_out(solver.ode_solver, model, seed.duration * s, force)[1:].reshape(len(seed.force), STAGES, -1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class CollocationSolver(Solver):
    guess_steps: int = dataclasses.field(default=0, kw_only=True)  # In place of `max_steps`, if it is more.

    name = "collocation"
    searches_duration = False
    starts_unforced = False
    meshes = (64,)  # A coarser mesh before it would double the compilation, and save little in a batch.
    usable_error = np.inf  # A start can be any curve.

    @property
    def order(self) -> int:
        return 2 * STAGES - 1

    def round_steps(self, model: Model) -> int:
        return _ROUND_STEPS[has_barrier(model) or model.free]

    def resolves(self, path: CollocationPath) -> bool:
        return bool(path.roughness < _SMOOTH)

    def for_a_guess(self) -> Solver:
        return dataclasses.replace(self, max_steps=max(self.max_steps, self.guess_steps))

    def is_interrupted(self, state: NewtonState) -> Flag:
        return state.interrupted

    def is_stationary(self, outcome: Outcome) -> Flag:
        """A finer mesh also helps an iteration that stopped just short."""
        near = (outcome.stats["stationarity_error"] <= _NEARLY[0]) & (outcome.stats["constraint_error"] <= _NEARLY[1])
        return super().is_stationary(outcome) | near & among(outcome.result, RESULTS.stalled, RESULTS.max_steps_reached)

    def adopt(self, model: Model, seed: Seed) -> Seed:
        """A forcing alone gives the path that it drives. With none, or if that blows up, the path rests on x0."""
        if seed.states is None:
            rest = xp.broadcast_to(model.x0, (len(seed.force), STAGES, model.x0.size))
            to_gauss = lagrange(tableau_for(model).nodes, GAUSS)
            states = update_if(xp.any(seed.force != 0), lambda _: combine(to_gauss, _driven(model, seed)), rest)
            seed = seed._replace(states=xp.where(xp.all(xp.isfinite(states)), states, rest))
        if seed.costates is None or seed.multiplier is None:
            seed = seed._replace(costates=xp.zeros_like(seed.states), multiplier=constant(np.zeros(model.constraints)))
        if model.field.inequality is not None and seed.densities is None:
            seed = seed._replace(
                densities=xp.zeros((*seed.force.shape[:2], *model.field.inequality.shape), seed.force.dtype)
            )
        return seed

    def init(self, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Stepper, Any]:
        return begin(self, model, seed, perturbation)

    def seed_of(self, model: Model, outcome: Outcome) -> Seed:
        return outcome.path.seed_with(outcome.multiplier)

    def seed_on(self, model: Model, outcome: Outcome, edges: Edges) -> Seed:
        """Restoration has no multipliers to hand on, so the next round starts cold, at the first barrier."""
        seed, restoring = super().seed_on(model, outcome, edges), xp.isinf(outcome.stats["stationarity_error"])
        seed = seed._replace(multiplier=xp.where(restoring, 0, seed.multiplier))
        if not model.has_cost or model.waveform is not None:
            return seed
        force = switches.resampled(outcome.path.edges, outcome.path.node_force, edges)
        return seed._replace(force=combine(TO_GAUSS, force))

    def restarts(self, model: Model) -> Restarts:
        def wanted(best: Outcome, _: None) -> Flag:
            lost = RESULTS.max_steps_reached, RESULTS.stalled, RESULTS.unreachable, RESULTS.non_finite
            return among(best.result, *lost) & ~self.is_stationary(best)

        def perturbation(first: Perturbation, number: Array, _: None) -> Perturbation:
            return first.reshuffled(number)._replace(size=xp.asarray(constant(_RESTART_SIZES))[number - 1])

        return Restarts(len(_RESTART_SIZES), self.round_steps(model), wanted, perturbation)

    def unforced(self, model: Model, edges: Edges, duration: Scalar) -> CollocationPath:
        edges = model.aligned(edges, duration)
        seed = Seed.unforced(model, len(edges) - 1, STAGES)._replace(edges=edges, duration=duration)
        states = _driven(model, seed)
        multiplier = constant(np.zeros(model.constraints))
        densities = optional(lambda g: xp.zeros((*states.shape[:2], *g.shape), states.dtype), model.field.inequality)
        force = xp.zeros((*states.shape[:2], model.field.inputs), states.dtype)
        coefficients = optional(lambda shapes: xp.zeros((shapes.count, force.shape[2]), force.dtype), model.shapes)
        passing = optional(lambda waypoints: xp.zeros(waypoints.is_row.shape, force.dtype), model.waypoints)
        at_nodes = states, force, 0 * states
        return CollocationPath.through(model, edges, duration, *at_nodes, multiplier, densities, coefficients, passing)

    def bisect(self, model: Model, path: CollocationPath) -> Bisection:
        return path.bisect(model)

    def optimality(self, model: Model, outcome: Outcome) -> Optimality:
        return optimality(model, outcome)


class Collocation(Method):
    """An interior-point method with the states as unknowns, at five Radau nodes in each segment.

    An unstable or a stiff path is nothing special to it, and it starts from curves through state space. Its cost grows
    in proportion to the segments, and as the cube of the number of states and inputs.

    Args:
        segments: The size of the first mesh, and under a trace of the only one. Default: as the system's rates
            suggest, or 64 under a trace.
        rtol: The relative error allowed in the effort. Default: 1e-6 in float64 and 1e-3 in float32.
        max_steps: The evaluations of the derivatives, on one size of mesh, after which no more iterations begin.
            Default: 400, or outside a trace 3,000 from a `guess`.
    """

    segments: int | None = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(self, *, segments: int | None = None, rtol: float | None = None, max_steps: int | None = None):
        self.segments = None if segments is None else count("segments", segments, 1, MAX_SEGMENTS)
        self.rtol = None if rtol is None else tolerance(rtol, TIGHTEST)
        self.max_steps = None if max_steps is None else count("max_steps", max_steps, 1, 2**30)

    def _check(self, model: Model) -> None:
        if (size := model.x0.size + model.field.inputs) > LARGEST:
            needed = model.counts[1] or model.needs_collocation
            fix = "No other method takes such a problem, so reduce it" if needed else "Use `jaxres.Direct()`"
            raise ValueError(
                f"`Collocation` takes at most {LARGEST} states and inputs together, but this problem has {size}. {fix}."
            )
        if model.shapes is not None and (size := model.shapes.count * model.field.inputs) > LARGEST:
            raise ValueError(
                f"`Collocation` takes a `waveform` with at most {LARGEST} coefficients, but this `Basis` has {size}. "
                "Use fewer shapes, or `jaxres.Held`."
            )
        if not has_hessians(model):
            other = "" if model.counts[1] else ", or use `method=jaxres.Direct()`"
            raise TypeError(
                "`Collocation` needs second derivatives, which a `custom_vjp` or a callback in this problem does not "
                f"give. Write the rule as a `custom_jvp` in JAX{other}."
            )

    @property
    def _solver(self) -> CollocationSolver:
        return CollocationSolver(self._rtol(), self.max_steps or _STEPS, guess_steps=self.max_steps or _GUESS_STEPS)
