"""Integrates a plant under a forcing, with adaptive steps, until its target is first crossed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics import adaptive
from .._numerics.arrays import Flag, Scalar, magnitudes
from .._numerics.driver import algorithm, on_host, select, stop_gradient, while_loop, xp
from .._problem.continuation import inside, next_stop, step_span
from .._problem.model import Force, Model
from .._problem.program import Function
from .._problem.results import RESULTS, code
from .._problem.solution import Solution
from .._problem.structure import may_jump
from .crossing import Crossing, first_crossing, locate
from .plant import bare_plant, settled, watched_rates
from .sources import Design, Formula, Playable, Polynomials, Solved

Setup = tuple[Model, Playable, Scalar | None]  # The plant, the forcing and the horizon.
_SPARE_STEPS = 50_000  # A limit on work, after which the result is `drive_exhausted`.
# A run may take more for each duration that it has covered, as a resonator needs about 25 in a cycle:
_PER_SEGMENT = 16  # for each segment of a design, whose continuation may diverge and must then be given up;
_PER_DURATION = 2**18  # or otherwise enough for 10,000 cycles.
DEFAULT_HORIZON = 10  # In durations, as `drive` documents.
_FOR_FORMULA = 128  # The fewest steps in a horizon, so that a pulse in a user's F(t) is noticed.
_FOR_PROBES = 2000  # The most steps in a horizon that the search for a pulse in the plant may ask for.
_AT_FIRST = 200  # The first step is the horizon over this.
_GAP = 1  # The index of K in what is observed: the effort, K, and the state.


class Driven(NamedTuple):
    """The equations of the plant's state, the effort, the integral of K, and a design's x and G."""

    plant: Model
    forcing: Formula | Solved | Polynomials
    model: Model | None
    duration: Scalar | None
    longest: Scalar
    near: Force | None
    end: Scalar | None = None  # Of a run that is differentiated by that.

    @property
    def reads_time(self) -> bool:
        designed = self.model is not None and self.model.field.reads_time
        return self.plant.field.reads_time or self.plant.terminal.reads_time or designed

    @property
    def may_jump(self) -> bool:
        """Whether the rate may jump with the state, as it does where a design's continuation switches."""
        designed = self.model is not None and (may_jump(self.model) or self.model.weight is not None)
        return may_jump(self.plant) or designed

    @property
    def size(self) -> int:
        return 2 + self.plant.x0.shape[-1]

    def stop(self, t: Scalar) -> Scalar:
        stop = jnp.minimum(self.forcing.stop(t), t + self.longest)
        for model in self._jumping:
            stop = jnp.minimum(stop, next_stop(model, t))
        # A stop right on the end would take half of its derivative.
        return stop if self.end is None else jnp.where(stop < self.end, stop, jnp.inf)

    @property
    def _jumping(self) -> list[Model]:
        return [model for model in (self.plant, self.model) if model is not None and model.breaks]

    def inputs(self, t: Scalar, width: Scalar, fractions: Array) -> tuple[Array, Array, Array | None]:
        late = jnp.full(len(fractions), self.duration is not None and t >= self.duration)
        spans = step_span([*self._jumping, self.plant][0], t, width, len(fractions))
        if isinstance(self.forcing, Formula) and spans is not None:
            return self.forcing.forces(t, width, fractions, spans[0]), late, spans
        return self.forcing.forces(t, width, fractions), late, spans

    def rate(self, t: Scalar, y: Array, u: tuple[Array, Array, Array | None]) -> Array:
        (force, late, span), d = u, self.plant.x0.size
        t, x, carried = inside(t, span), y[:d], y[d + 2 :]
        if self.model is not None:
            pair = carried.reshape(2, -1)
            force = jnp.where(late, self.model.optimal_force(t, pair[0], pair[1], self.near), force)
            carried = jnp.where(late, self.model.extremal(t, pair, self.near).ravel(), 0)
        return jnp.append(watched_rates(self.plant, t, x, force), carried)

    def observe(self, t: Scalar, y: Array) -> Array:
        x = y[: self.plant.x0.size]
        return jnp.hstack([y[x.size], self.plant.terminal(t, x), x])

    def size_of_gap(self, start: adaptive.Run, end: adaptive.Run) -> Scalar:
        """What an error in K is measured against: K at the start, and how far the state's own size would move it."""
        plant, d = self.plant, self.plant.x0.size
        return jnp.abs(plant.terminal(start.t, start.y[:d]))[0] + plant.target_scale(end.t, end.y[:d], end.scale[:d])[0]

    def pauses(self, observed: Array) -> Flag:
        return observed[0, _GAP] * observed[-1, _GAP] < 0


class Arrival(NamedTuple):
    time: Scalar  # NaN unless the target was met,
    effort: Scalar  # and so is this.
    result: Int[Array, ""]
    end: Scalar  # Of the run.
    depth: Scalar  # How far past zero K would go, to judge by its slope and its curvature there.


class Playback:
    """On the host, `plant` may be a stack of plants, which are then driven together."""

    def __init__(self, plant: Model, source: Design | Formula | Polynomials, horizon: Scalar | None):
        self._design = design = source if isinstance(source, Design) else None
        if horizon is None:
            horizon = DEFAULT_HORIZON * xp.maximum(plant.duration, design.duration if design else 0)
        self._horizon = horizon = stop_gradient(horizon + 0 * plant.duration)
        forcing: Any = design.forcing if design else source
        model, duration, near = (design.model, design.duration, design.near) if design else (None, None, None)
        longest = horizon / _FOR_FORMULA if isinstance(source, Formula) else horizon
        system = Driven(plant, forcing, model, duration, longest, near)
        if system.reads_time:
            unit = xp.minimum(plant.duration, design.duration) if design else plant.duration
            probed = xp.maximum(unit / adaptive.PROBED_STEPS, horizon / _FOR_PROBES)
            system = system._replace(longest=stop_gradient(xp.minimum(system.longest, probed)))
        self._whole = system
        self._most = _SPARE_STEPS + (len(system.forcing.edges) if isinstance(system.forcing, Polynomials) else 0)
        self._most += sum(model.breaks for model in system._jumping)
        self._pace = _PER_SEGMENT * design.segments / design.duration if design else _PER_DURATION / plant.duration

    @classmethod
    def of(cls, setup: Setup) -> "Playback":
        plant, forcing, horizon = setup
        plant = bare_plant(settled(plant, forcing))
        if isinstance(forcing, Function):
            return cls(plant, Formula(forcing, plant.x0[: plant.size], plant.t0), horizon)
        return cls(plant, Design.of(forcing) if isinstance(forcing, Solution) else forcing, horizon)

    def _system(self, run: adaptive.Run) -> Driven:
        forcing = self._whole.forcing
        in_blocks = on_host() and isinstance(forcing, Polynomials)
        return self._whole._replace(forcing=forcing.ahead(run.t)) if in_blocks else self._whole  # type: ignore[union-attr]

    def _begin(self, until: Scalar) -> adaptive.Run:
        x0 = self._whole.plant.x0
        zeros = xp.zeros((*x0.shape[:-1], 2), x0.dtype)
        y, scale = (
            [x0, zeros],
            [xp.reshape(xp.stack([magnitudes(x[None]) for x in xp.atleast_2d(x0)]), x0.shape), zeros],
        )
        if self._design:
            y.append(xp.broadcast_to(self._design.pair, (*x0.shape[:-1], len(self._design.pair))))
            scale.append(xp.broadcast_to(self._design.scale, y[-1].shape))
        return adaptive.begin(0, until, xp.concatenate(y, -1), xp.concatenate(scale, -1), self._horizon / _AT_FIRST)

    def until(self, end: Scalar) -> tuple[Driven, adaptive.Run]:
        """The equations and the start of a run whose steps are those of `until_crossing`, but which stops at `end`."""
        run = self._begin(end)
        return self._whole._replace(end=end), run._replace(
            scale=stop_gradient(run.scale), width=stop_gradient(run.width)
        )

    def until_crossing(self) -> Arrival:
        run = self._begin(self._horizon)
        axes: Any = Driven(0, 0, None, None, 0, None) if run.t.ndim else None  # type: ignore[arg-type]

        def search(carry: tuple[adaptive.Run, Crossing]) -> tuple[adaptive.Run, Crossing]:
            run, earlier = carry
            run, steps = adaptive.advance(self._system(run), run, axes)
            crossing = first_crossing(earlier, steps._replace(values=steps.values[..., : _GAP + 1, :]))
            spent = crossing.found | (run.steps >= self._most + self._pace * run.t)
            return run._replace(until=xp.where(spent, 0, run.until)), crossing

        run, crossing = while_loop(lambda carry: carry[0].going.any(), search, (run, Crossing.none(run.t)))
        time, effort, depth = (xp.where(crossing.found, value, xp.nan) for value in locate(crossing))
        result = code(RESULTS.not_reached)
        for holds, case in (
            (run.t < self._horizon, RESULTS.drive_exhausted),
            (run.stuck, RESULTS.non_finite),
            (crossing.found, RESULTS.successful),
        ):
            result = xp.where(holds, code(case), result)
        return Arrival(time, effort, result, xp.where(crossing.found, time, run.t), depth)

    def states(self, times: Float[Array, " n"]) -> Float[Array, "n d"]:
        run = self._begin(xp.max(xp.nan_to_num(times), initial=0))
        most: Any = 2 * (self._most + self._pace * run.until)
        found = adaptive.sample(self._system, run, times, most)[:, _GAP + 1 :]
        plant = self._whole.plant
        return xp.where(times[:, None] == 0, plant.x0[None], found)[:, : plant.size]


@algorithm
def respond(plant: Model, forcing: Playable, horizon: Scalar | None) -> tuple[Flag, Arrival]:
    """Whether the target is reached, and how. A design for another start is not played."""
    arrival = Playback.of((plant, forcing, horizon)).until_crossing()
    if plant.field.clock is not None:
        arrival = arrival._replace(time=plant.t0 + arrival.time)
    if isinstance(forcing, Solution) and (plant.field.clock or forcing._model.field.clock):
        nan = np.nan * arrival.end
        refused = Arrival(nan, nan, code(RESULTS.invalid_problem), 0 * arrival.end, nan)
        arrival = select(plant.t0 == forcing._model.t0, arrival, refused)
    return ~xp.isnan(arrival.time), arrival
