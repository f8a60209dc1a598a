"""What is being checked, its samples on a set of windows, and the sizes that its errors are measured against."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Scalar, by_precision, epsilon, ratio
from .._numerics.driver import on_host, optional, put, xp
from .._problem.field import Terminal
from .._problem.model import Model, State
from . import scales
from .algebra import row_space
from .claims import Claims, mismatch
from .lobatto import INSIDE, NODES, apply, to_the_ends
from .nodes import Nodes, Windows, is_dense
from .perfect_fit import perfect_fit
from .rule import rule_of
from .terminus import Terminus, terminus
from .waveforms import intervals
from .waypoints import Passages, by_window, read_waypoints

# A forcing this near a bound, relatively, is on it: in float64, and in float32.
_ON_BOUND = 1e-8, 1e-5
# From this far off, a function is read on one definite side of a jump.
_ROUNDINGS = 8


def _margin(model: Model, times: Array) -> Array:
    """Times that differ by half of this are the same."""
    return _ROUNDINGS * epsilon() * (xp.abs(model.t0) + times)


def _is_among(model: Model, times: Array, others: Float[Array, " n"]) -> Array:
    """The `others` are sorted."""
    k = xp.minimum(xp.searchsorted(others, times), len(others) - 1)
    nearest = xp.minimum(xp.abs(others[k] - times), xp.abs(times - others[xp.maximum(k - 1, 0)]))
    return nearest <= _margin(model, times) / 2


def _with_edges(model: Model, mesh: Float[Array, " n+1"], times: Float[Array, " j"]) -> Float[Array, " n+j+1"]:
    """A time that needs no new edge adds a window of no width at the end."""
    if not len(times):
        return mesh
    times = xp.sort(xp.clip(times, 0, mesh[-1]))
    repeats = xp.concatenate([np.zeros(1, bool), xp.diff(times) <= _margin(model, times[1:]) / 2])
    return xp.sort(xp.concatenate([mesh, xp.where(_is_among(model, times, mesh) | repeats, mesh[-1], times)]))


class Candidate:
    """A model, and a supposed solution, in the model's units.

    The effort spent and the running cost's integral are taken as zero along the path. Their G are constants: minus the
    budget's multiplier, and −1.

    Attributes:
        cost_tolerance: The tolerance on an error that changes the cost in proportion.
        shape_tolerance: That on an error which changes it by its square, as one in the shape of F or G does.
        linearised: The rate and its Jacobian on the solution's own segments, unscaled. None for a large system.
        size: Of the cost.
        fits_perfectly: Whether the costs are at the very bottom of their bowl.
        scale: Of each component of the state.
        moves: The same, but that a parameter counts for at most its size.
    """

    def __init__(self, model: Model, solution: Any, rtol: float):
        self.model, self.claims, self.rtol = model, Claims(model, solution), rtol
        self.cost_tolerance, self.shape_tolerance = min(100 * rtol, 0.15 * rtol**0.5), 2 * rtol**0.5
        self.effort, self.duration = self.claims.number("effort"), self.claims.number("duration")
        self.cost = self.claims.in_cost_units("cost") if model.has_cost else None
        self.chosen, given = self.claims.chosen(), self._given_multipliers()
        self._budget_multiplier = self._multiplier_of_budget(given)
        self.mesh, self.waypoints = self._mesh(), self._waypoints()
        self.segments = self.sample(self.mesh)
        nodes = Nodes(model, xp.ones(model.x0.size), self.segments)
        self.linearised = nodes.linearised() if is_dense(model) else None
        own, running = scales.state_scale(model, nodes, self.linearised, self.cost_tolerance)
        self.multiplier = self._fitted_multipliers(own) if given is None else given
        self.size, self.fits_perfectly = self._size(own, running), xp.array(False)
        if model.has_cost and is_dense(model):
            self.fits_perfectly, depth = self._perfect_fit(own)
            self.size = xp.where(self.fits_perfectly, xp.maximum(self.size, self.cost_tolerance * depth), self.size)
        self.scale, self.moves = self._scales(own, nodes)

    def _mesh(self) -> Float[Array, " n+1"]:
        """The solution's own, with an edge wherever the problem lets F or G jump."""
        model, holds = self.model, self.model.holds
        if holds is not None and model.is_map:
            return xp.asarray(np.arange(holds.count + 1), float)
        times = xp.zeros(0) if model.field.jumping is None else model.field.jumping.jumps
        if holds is not None and (on_host() or not self.claims.holds(holds.count)):  # Under a trace, each takes room.
            times = xp.concatenate([times, self.duration * (np.arange(1, holds.count) / holds.count)])
        mesh = _with_edges(model, self.duration * self.claims.edges, times)
        return xp.unique(mesh) if on_host() and self.duration > 0 and np.isfinite(mesh).all() else mesh

    def _waypoints(self) -> Passages | None:
        if (waypoints := self.model.waypoints) is None:
            return None
        return read_waypoints(self.model, self.states(waypoints.times), self.claims.multipliers()[1])

    def stays(self, times: Float[Array, " n"]) -> Array:
        """Whether each is that of a jump or a waypoint, which does not move with τ."""
        clock = self.model.field.jumping
        return xp.zeros(len(times), bool) if clock is None else _is_among(self.model, times, clock.jumps)

    def _given_multipliers(self) -> Float[Array, " m"] | None:
        """Of all the terminal rows, if the solution has them."""
        equalities, inequalities, costs = self.model.counts
        given = self.claims.multipliers()[0]
        if given.shape != (equalities,) and (self.model.equalities is None or self.model.choices is not None):
            raise mismatch("multiplier", given.shape, (equalities,))
        others = self.claims.in_cost_units("inequality_multiplier") if inequalities else xp.zeros(0)
        if others is None or (given.shape, others.shape) != ((equalities,), (inequalities,)):
            return None
        return xp.concatenate([given, others, xp.ones(costs)])

    def _multiplier_of_budget(self, multiplier: Array | None) -> Any:
        ends = self.model.terminal
        if multiplier is None or not isinstance(ends, Terminal) or ends.budget is None:
            return 0.0
        return xp.where(ends.budget < np.inf, multiplier[ends.limits_at_end.stop], 0)

    def _fitted_multipliers(self, scale: Float[Array, " n"]) -> Float[Array, " m"]:
        """Those that best explain G(τ). With free values that does not settle the equalities', which must be given."""
        model, numbers = self.model, np.arange(self.model.constraints)
        known, fitted = model.with_costs(xp.zeros(model.constraints)), numbers < model.inequalities.stop
        if model.choices is not None:
            known = put(known, slice(model.counts[0]), self.claims.multipliers()[0])
            fitted &= numbers >= model.counts[0]
        end = self.terminus(known)
        rows = end.jacobian[:, 1 : 1 + model.size] * scale
        lengths = xp.abs(rows).sum(axis=1)
        active = fitted & ((numbers < model.counts[0]) | (end.value > -self.cost_tolerance * lengths))
        normals = xp.where(active[:, None] & xp.isfinite(rows), ratio(rows, lengths[:, None]), 0)
        last = self.segments.costates[-1] - (0 if self.segments.jumps is None else self.segments.jumps[-1])
        left = -last[: model.size] * scale - known @ rows
        return known + ratio(apply(row_space(normals, epsilon() ** 0.5).inverse, left), lengths)

    def _size(self, scale: Float[Array, " n"], running: Scalar) -> Scalar:
        weighted = self.weight * self.effort
        if not self.model.has_cost:
            return weighted
        end = self.terminus(self.multiplier)
        slopes = xp.abs(end.jacobian[-1, : 1 + self.model.size])
        variation = running + (slopes[1:] * scale).sum() + slopes[0] * self.duration * self.model.free
        if self.model.choices is not None:  # The cost of a free value is as it stands, since that has no range yet.
            variation = variation + xp.abs(end.value[-1]) * (end.jacobian[-1, 1:][self.model.choices.rows] != 0).any()
        return scales.cost_size(weighted, variation if self.cost is None else self.cost, variation)

    def _perfect_fit(self, scale: Float[Array, " n"]) -> tuple[Flag, Scalar]:
        """A free value is measured by its size. A state that is zero throughout has no `scale` of its own."""
        model, sizes = self.model, xp.abs(self.segments.states).max(axis=(0, 1))
        moves = xp.where(sizes > 0, xp.concatenate([scale, sizes[model.size :]]), 0)
        end = self.terminus(model.with_costs(xp.zeros(model.constraints)))
        return perfect_fit(model, self.segments, end, self.effort, moves)

    def _scales(self, own: Float[Array, " n"], nodes: Nodes) -> tuple[State, State]:
        """Also gives the moves that a constraint is measured by, in which a parameter counts for at most its size."""
        model, scale, moves = self.model, [own], [own]
        if (choices := model.choices) is not None:
            components = np.array(choices.layout.components, int)
            scale, moves = [own, own[components]], [own, own[components]]
            if choices.layout.slots:
                rows = slice(choices.rows.start + len(components), choices.rows.stop)
                sensitivity = scales.parameter_sensitivity(
                    nodes, self.terminus(self.multiplier), self.multiplier, self.waypoints, self.size, rows
                )
                magnitude = xp.maximum(xp.abs(self.chosen[len(components) :]), xp.abs(model.x0[rows]))
                scale.append(scales.parameter_scale(sensitivity, magnitude, self.size, self.cost_tolerance))
                moves.append(xp.where(magnitude > 0, xp.minimum(scale[-1], magnitude), scale[-1]))
        sums = [self.effort] * model.field.spends + [self.size] * model.field.integrates
        added = [xp.where(value > 0, value, 1)[None] for value in sums]
        return xp.concatenate(scale + added), xp.concatenate(moves + added)

    def units(self, by_state: Float[Array, "... d"]) -> Float[Array, "..."]:
        """How far a constraint with this gradient moves when the state moves over its range."""
        return (xp.abs(by_state) * self.moves).sum(axis=-1)

    def end_units(self, end: Terminus) -> Float[Array, " m"]:
        """Of the terminal rows. One that reads only the time, such as a deadline, is measured by τ."""
        units = self.units(end.jacobian[:, 1:])
        return xp.where(units > 0, units, xp.abs(end.jacobian[:, 0]) * self.duration)

    @property
    def weight(self) -> Any:
        """The whole weight on the effort: its own, and the multiplier of its budget."""
        return self.model.effort_weight + xp.maximum(self._budget_multiplier, 0)

    @property
    def unit(self) -> Scalar:
        """The size of a variation of the forcing: F's own, or as much as the cost and the bounds leave room for."""
        energy = 2 * self.effort
        if self.model.has_cost:
            affordable = xp.where(self.weight > 0, ratio(2 * self.size, self.weight), np.inf)
            if (bounds := self.model.bounds) is not None:
                affordable = xp.minimum(affordable, self.duration * ((bounds[1] - bounds[0]) ** 2).sum())
            energy = xp.where(affordable < np.inf, xp.maximum(energy, affordable), energy)
        return xp.sqrt(xp.where(energy > 0, energy, 1))

    @property
    def curvature_unit(self) -> Scalar:
        """The unit of the second variation."""
        return xp.where(self.size > 0, 2 * self.size, self.unit**2)

    def terminus(self, multiplier: Array, state: State | None = None, effort: Scalar | None = None) -> Terminus:
        """By default, where the solution says that it ends."""
        model, tau = self.model, self.duration
        state = self.segments.states[-1, -1] if state is None else state
        if model.field.spends:
            state = put(state, model.size + model.field.chosen, self.effort if effort is None else effort)
        sides = tau[None]
        if (clock := model.field.jumping) is not None:
            jump, margin = clock.nearest_jump(tau)[0], 2 * clock.margin(tau)
            on_jump = xp.abs(jump - tau) <= xp.maximum(margin, self.rtol * tau)
            sides = xp.where(on_jump, jump + margin * np.array([-1, 1]), tau)
        return terminus(model, xp.concatenate([tau[None], state]), self.segments.forces[-1, -1], multiplier, sides)

    def times(self, edges: Float[Array, " w+1"], fractions: np.ndarray) -> tuple[Array, Array]:
        """At which to read the solution, and the model. Each stays on the window's own side of any jump.

        The model reads t0 + t, which is coarser than t. So near a jump it may have to be read outside a narrow window.
        """
        widths = (edges[1:] - edges[:-1])[:, None]
        if self.model.is_map:
            return (edges[:-1, None] + 0 * fractions[None],) * 2
        margin = xp.minimum(self.blur(edges[1:, None]), widths * NODES[1] / 2)
        times = edges[:-1, None] + xp.clip(widths * fractions[None], margin, widths - margin)
        middles = xp.minimum(edges[:-1, None] + widths / 2, edges[-1] * (1 - _ROUNDINGS * epsilon()))
        return times, self.beside_jumps(times, middles)

    def blur(self, times: Array) -> Array:
        """How far rounding may move the `times` at which the solution is read."""
        return 0 * times if self.model.is_map else _ROUNDINGS * epsilon() * (self.claims.origin + times)

    def _beside_samples(self, edges: Float[Array, " w+1"], times: Float[Array, "w q"]) -> Float[Array, "w q"]:
        """`times`, kept clear of the steps of a held forcing, however narrow a window is."""
        if (holds := self.model.holds) is None or self.model.is_map:
            return times
        length = self.duration / holds.count
        middles = length * (intervals(holds.count, edges)[:, None] + 0.5)
        reach = xp.maximum(length / 2 - self.blur(times), 0)
        return xp.clip(times, middles - reach, middles + reach)

    def beside_jumps(self, times: Array, middles: Array) -> Array:
        """`times`, kept clear of the jumps on either side of `middles`."""
        if (clock := self.model.field.jumping) is None:
            return times
        jumps = xp.concatenate([np.array([-np.inf]), clock.jumps, np.array([np.inf])])
        k = xp.clip(xp.searchsorted(jumps, middles), 1, len(jumps) - 1)
        margin = xp.minimum(clock.margin(times), (jumps[k] - jumps[k - 1]) / 2)
        return xp.clip(times, jumps[k - 1] + margin, jumps[k] - margin)

    def states(self, times: Float[Array, "..."]) -> Float[Array, "... d"]:
        sums = self.model.field.spends + self.model.field.integrates
        return _followed_by(self.claims.at("state", times), xp.concatenate([self.chosen, xp.zeros(sums)]))

    def sample(self, edges: Float[Array, " w+1"]) -> Windows:
        rule = rule_of(self.model)
        claims, field, (times, model_times) = self.claims, self.model.field, self.times(edges, rule.nodes)
        states = self.states(xp.concatenate([edges, times[:, INSIDE].ravel()]))
        ends, inside = states[: len(edges), None], states[len(edges) :].reshape(len(times), -1, self.model.x0.size)
        states = xp.concatenate([ends[:-1], inside, ends[1:]], axis=1)
        constants = xp.zeros(field.chosen), -self._budget_multiplier * xp.ones(int(field.spends))
        costates = _followed_by(
            claims.at("costate", self._before(edges)), xp.concatenate([*constants, -xp.ones(int(field.integrates))])
        )
        densities = optional(lambda _: self._densities(edges, times), field.inequality)
        forces = claims.at("forcing", self._beside_samples(edges, times))
        return Windows(rule, edges, model_times, states, forces, costates, densities, *self._arrivals(edges))

    def _densities(self, edges: Float[Array, " w+1"], times: Float[Array, "w q"]) -> Float[Array, "w q r"]:
        """μ at the nodes. A point mass lies in a window so narrow that the `times` miss its ends by a good part."""
        densities = self.claims.at("density", times)
        if self.model.is_map:
            return densities
        return to_the_ends(densities, ratio(times[:, 0] - edges[:-1], xp.diff(edges)))

    def _before(self, edges: Float[Array, " w+1"]) -> Float[Array, " w+1"]:
        """At which to read G, which may jump there."""
        if self.waypoints is None or self.model.is_map:
            return edges
        return xp.maximum(edges - self.blur(edges), 0)

    def _arrivals(self, edges: Float[Array, " w+1"]) -> tuple[Array | None, Array | None]:
        """The last window that ends on each waypoint, and the jump of G at the end of each window."""
        if self.waypoints is None or self.model.waypoints is None:
            return None, None
        times = self.model.waypoints.times
        arrivals = xp.maximum(xp.searchsorted(edges[1:], times + _margin(self.model, times), side="right") - 1, 0)
        return arrivals, by_window(len(edges) - 1, arrivals, self.waypoints.jumps)

    def clip(self, forces: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        return forces if self.model.bounds is None else xp.clip(forces, *self.model.bounds)

    def is_free(self, forces: Float[Array, "*n p"]) -> Array:
        bounds = self.model.bounds
        if bounds is None:
            return xp.ones(forces.shape, bool)
        margin = by_precision(*_ON_BOUND) * xp.abs(forces)
        return (bounds[0] + margin < forces) & (forces < bounds[1] - margin)


def _followed_by(values: Float[Array, "... n"], added: Float[Array, " k"]) -> Float[Array, "... n+k"]:
    if not len(added):
        return values
    return xp.concatenate([values, xp.broadcast_to(added, (*values.shape[:-1], len(added)))], axis=-1)
