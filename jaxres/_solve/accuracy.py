"""Estimates the discretisation error of a path, and lays out a better mesh.

Each segment is integrated again from its own start, in two halves, and G is pulled back over them. No error is
amplified along the path, so this holds for unstable paths too.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._methods.collocation.path import CollocationPath
from .._methods.collocation.radau import NODES
from .._methods.collocation.scaling import CHEAP
from .._methods.collocation.switches import jump_times
from .._methods.interface import Bisection, PolynomialPath, Solver, Values
from .._numerics.arrays import Flag, Scalar, constant, dot, epsilon, ratio
from .._numerics.driver import NO, on_host, optional, xp
from .._numerics.mesh import (
    Edges,
    combine,
    crossings,
    gauss,
    halved,
    lagrange,
    occupied,
    quadrature,
    snap,
    spread,
    within,
)
from .._problem.model import Model
from .._problem.solution import Outcome
from .feasibility import mesh_errors, violation_of
from .resolution import unseen_in_derivative, unseen_in_shapes, unseen_in_time
from .saturation import unseen_force
from .tolerances import TOLERANCES, state_scale

_MARGIN = 3  # A new mesh aims this far below the tolerance, so that a rough estimate costs no further round.
# A segment's own error can vanish by chance. So it counts as no less than this share of the tolerance, nor than this
# share of its neighbours' errors.
_NEGLIGIBLE, _NEIGHBOURLY = 1e-6, 0.1
_JUNCTION_POWER = 4  # Of the width, as which errors fall where a path meets an inequality. F has a kink there.
_FLATTEST = 1e-3  # The least curvature of H, in units of the cost and of the forcing's size.
_LARGEST = 1e12  # Tolerances. A larger error says only that the segment is far too wide.
_SWITCH_SAMPLES = np.linspace(0, 1, 9)  # In each half of a segment.
Errors = Float[Array, " n"]  # One for each segment.


class Accuracy(NamedTuple):
    excess: Scalar  # The error over its tolerance, for the worst of the effort, the state, F and G.
    usable: Flag  # Near enough to the truth to start a finer mesh from.
    shares: Float[Array, " n"]  # How many segments each one should become.
    unclipped: Float[Array, "n 2q p"] | None  # The forcing before its bounds, which shows where one takes hold.


def _both_ends(values: Float[Array, "n+1 k"]) -> Float[Array, "n 2 k"]:
    return xp.stack([values[:-1], values[1:]], axis=1)


class _Hamiltonian(NamedTuple):
    """H as a parabola in each input, about the path's own forcing."""

    force: Values
    slope: Values
    curvature: Array  # Of −H.

    @property
    def peak(self) -> Values:
        """Before any bound."""
        return self.force + self.slope / self.curvature

    def loss(self, model: Model) -> Values:
        """By how much H could rise within the bounds."""
        step = model.clip(self.peak) - self.force
        return step * (self.slope - self.curvature * step / 2)


def _curvature(model: Model, outcome: Outcome) -> Array:
    """Of −H by each input, in each segment. Where it has none, the parabola peaks far beyond the forcing's size."""
    path = outcome.path
    curvature = model.effort_weight + constant(np.zeros((1, 1, 1)))
    if not model.field.is_affine:
        middle = (
            path.duration * within(path.edges, np.full(1, 0.5)),
            path.states[1:, None],
            model.clip(path.force[:, -1:]),
        )
        curvature = model.force_curvature(*middle, path.costates[1:, None]) - 1 + curvature
    if model.weight is None:
        return curvature
    squares = xp.max(model.clip(path.force) ** 2, axis=(0, 1))
    least = _FLATTEST * outcome.size / path.duration / xp.where(squares > 0, squares, 1)
    return xp.where(model.weight > 0, curvature, xp.maximum(curvature, least[None, None]))


def _unseen_switches(model: Model, path: PolynomialPath, curvature: Array) -> Float[Array, " n"]:
    """The cost lost where a bound takes hold between a segment's edge and its first node, unseen by any node."""
    nodes, times = gauss(path.force.shape[1])[0], path.duration * path.edges
    ends = model.clip(combine(lagrange(nodes, np.arange(2.0)), path.force))
    if model.field.is_affine and not model.breaks:
        no_force = xp.zeros((len(times), model.field.inputs), times.dtype)
        demand = _both_ends(model.rates(times, path.states, no_force, path.costates).demand)
    else:
        point = (
            model.times(path.edges, path.duration, np.arange(2.0)),
            _both_ends(path.states),
            ends,
            xp.stack([path.costates[:-1], path.end_costates], axis=1),
        )
        densities = optional(partial(combine, lagrange(NODES, np.arange(2.0))), getattr(path, "node_densities", None))
        demand = model.rates(*point, densities).demand
    losses = _Hamiltonian(ends, demand - model.effort_weight * ends, curvature).loss(model)
    return xp.sum(losses, axis=(1, 2)) * xp.diff(times) * float(halved(nodes)[0]) / 3


def _unseen_moves(model: Model, path: CollocationPath) -> Float[Array, "n d"]:
    """How far such a switch moves the state. Unlike an explicit step, collocation has no node at a segment's start."""
    assert model.bounds is not None
    gap, nodes = float(halved(NODES)[0]), gauss(path.force.shape[1])[0]
    at_edge, at_node = (combine(lagrange(nodes, np.full(1, fraction)), path.force) for fraction in (0.0, gap))
    times, force = model.times(path.edges, path.duration, np.zeros(1)), model.clip(at_edge)
    true, seen = (
        model.rates(times, path.states[:-1, None], own, path.costates[:-1, None]).rate[:, 0]
        for own in (force, force - unseen_force(at_edge, at_node, *model.bounds[:, None, None]))
    )
    return (true - seen) * (gap * path.duration * xp.diff(path.edges))[:, None]


def _forcing_errors(model: Model, outcome: Outcome, hamiltonian: _Hamiltonian) -> tuple[Float[Array, " n"], Flag]:
    """Over `rtol`; and whether the forcing is all but free of charge.

    Then it is bang-bang or singular, and not determined at each time. So what counts is the cost that it loses.
    """
    path, force = outcome.path, hamiltonian.force
    if model.waveform is not None:  # The mesh then has no part in the form of F.
        return xp.zeros_like(path.edges[1:]), NO
    weights = xp.tile(quadrature(path.edges, path.duration, path.force.shape[1]), (1, 2, 1)) / 2
    mismatch = xp.sum(weights * (force - model.clip(hamiltonian.peak)) ** 2, axis=(1, 2))
    effort = outcome.effort if outcome.least_size is None else xp.maximum(outcome.effort, outcome.least_size)
    errors = ratio(mismatch, 2 * effort) / TOLERANCES.forcing
    if not model.has_cost:
        return errors, NO
    work = xp.sum(weights * xp.abs(hamiltonian.slope * force))
    cheap = (model.effort_weight == 0) | (outcome.effort < CHEAP * work)
    losses = ratio(xp.sum(weights * hamiltonian.loss(model), axis=(1, 2)), outcome.size) / TOLERANCES.effort
    return xp.where(cheap, losses, errors), cheap


def _hamiltonian(model: Model, outcome: Outcome, fine: Bisection) -> _Hamiltonian:
    """At the nodes of each half of each segment."""
    nodes = gauss(outcome.path.force.shape[1])[0]
    force = model.clip(combine(lagrange(nodes, halved(nodes)), outcome.path.force))
    return _Hamiltonian(force, fine.demand - model.effort_weight * force, _curvature(model, outcome))


def _beyond_rounding(errors: Float[Array, "n d"], starts: Array, ends: Array) -> Float[Array, "n d"]:
    """Of states that run between these values."""
    rounding = 4 * epsilon() * xp.maximum(xp.abs(starts), xp.abs(ends))
    return errors - xp.clip(errors, -rounding, rounding)


def local_errors(states: Float[Array, "n+1 d"], ends: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """How far the `ends` of the bisected segments lie from the path's own, beyond rounding."""
    return _beyond_rounding(ends - states[1:], states[:-1], ends)


def state_errors(errors: Float[Array, "n d"], scale: Float[Array, "1 d"]) -> Errors:
    """The worst component's, relative to its scale."""
    return xp.max(ratio(xp.abs(errors), scale), axis=1)


def interior_errors(errors: Float[Array, "n d"], scale: Float[Array, "1 d"], rtol: float) -> Errors:
    """Of the state between the edges, in tolerances. They do not add up along the path, so their squares are summed."""
    return (state_errors(errors, scale) / (TOLERANCES.inside_state * TOLERANCES.of_state(rtol))) ** 2


def _can_saturate(model: Model) -> bool:
    """Whether a bound can take hold at any time, where F then has a kink."""
    return model.bounds is not None and model.waveform is None


def _quadrature_errors(model: Model, path: PolynomialPath) -> Errors:
    """Of the effort of a basis, which is not that of the polynomials that stand for it."""
    points = path.force.shape[1]
    weights, exact = (
        quadrature(path.edges, path.duration, points),
        path.force_at_fractions(model, halved(gauss(points)[0])),
    )
    on_halves = xp.sum(xp.tile(weights, (1, 2, 1)) * exact**2, axis=(1, 2)) / 2
    return xp.abs(on_halves - xp.sum(weights * path.force**2, axis=(1, 2))) / 2


def effort_errors(model: Model, outcome: Outcome, local: Float[Array, "n d"], curvature: Array) -> Errors:
    """Relative to the cost. To first order, an error δx in the state costs G·δx."""
    errors = xp.abs(dot(outcome.path.end_costates, local))
    if model.shapes is not None:
        errors += model.effort_weight * _quadrature_errors(model, outcome.path)
    if _can_saturate(model):
        errors += _unseen_switches(model, outcome.path, curvature)
    return ratio(errors, outcome.size)


def magnified_errors(model: Model, outcome: Outcome, local: Float[Array, "n d"]) -> Errors:
    """The state's, against its motion and the forcing's work, all weighed by G.

    G is large where an unstable path magnifies an error. The effort is no guard there if other costs dwarf it.
    """
    own = np.s_[:, : model.size]
    costates, states = outcome.path.costates[own], outcome.path.states[own]
    motion = xp.max(dot(xp.abs(costates), xp.abs(states - states[:1])))
    return ratio(xp.abs(dot(costates[1:], local[own])), motion + 2 * model.effort_weight * outcome.effort)


def costate_errors(model: Model, outcome: Outcome, fine: Bisection, scale: Float[Array, "1 d"]) -> Errors:
    """The squares of the relative errors in G, at the edges or between them."""
    costates = outcome.path.costates
    change = xp.abs(fine.costates - costates[:-1])
    if fine.inside is not None:
        weight = TOLERANCES.inside_costate if model.field.inequality is None else TOLERANCES.junction_costate
        change = xp.maximum(change, weight * fine.inside[1])
    size = xp.maximum(xp.max(xp.abs(costates) * scale), 0 if model.weight is None else outcome.size)
    size = size if outcome.least_size is None else xp.maximum(size, outcome.least_size)
    # The G of a free value may be no more than the rounding of the cost.
    rounding = epsilon() * outcome.size * (np.arange(scale.size) >= model.size)[None]
    return ratio(xp.max(xp.maximum(change * scale - rounding, 0), axis=1), size) ** 2


def _narrow_feature_errors(model: Model, outcome: Outcome, scale: Float[Array, "1 d"]) -> tuple[Errors, Errors]:
    """The relative errors in the state and in the cost, from a dependence on t that the steps pass over."""
    unseen = unseen_in_time(model, outcome.path)
    return state_errors(unseen, scale), ratio(dot(xp.abs(outcome.path.costates[1:]), unseen), outcome.size)


def steps_over_a_feature(model: Model, outcome: Outcome, rtol: float) -> Flag:
    """For a path whose other errors its own integrator has seen to."""
    states = outcome.path.states
    scale = state_scale(states, model.scale(states, outcome.size))[None]
    in_state, in_cost = _narrow_feature_errors(model, outcome, scale)
    return excess_of(xp.stack([in_state / TOLERANCES.of_state(rtol), in_cost / (TOLERANCES.effort * rtol)])) > 1


def _violation_errors(model: Model, outcome: Outcome, scale: Float[Array, "1 d"], rtol: float) -> tuple[Errors, Errors]:
    """The path inequality's violation between the nodes, in tolerances; and the relative cost that this saves."""
    assert isinstance(outcome.path, CollocationPath)
    violation = violation_of(model, outcome.path, scale[0], rtol)
    return violation.excess, ratio(violation.saving, outcome.size)


def _shares_between_jumps(model: Model, path: PolynomialPath) -> Float[Array, " n"]:
    """The least shares that leave a segment to each stretch between two jumps, and one more if it ends in a sliver."""
    marks = xp.concatenate([constant([0]), xp.clip(model.marks(path.duration), 0, 1), constant([1])])
    k = xp.searchsorted(marks[1:-1], (path.edges[1:] + path.edges[:-1]) / 2)
    return (1 + _has_slivers(model)) * ratio(xp.diff(path.edges), marks[k + 1] - marks[k])


def excess_of(errors: Float[Array, "kinds n"]) -> Scalar:
    """The largest sum of one kind of error along the path. One that is not a number counts as infinite."""
    totals = xp.sum(errors, axis=1)
    return xp.where(xp.isnan(xp.sum(totals)), np.inf, xp.max(totals))


def assess(solver: Solver, model: Model, outcome: Outcome, stationary: Flag, probe: tuple | None = None) -> Accuracy:
    """Unless the path is `stationary`, only the error in the state means anything.

    With a `probe`, the mesh must also follow the field's derivative along it.
    """
    path: PolynomialPath = outcome.path
    if model.is_map:  # Its steps are exact.
        return Accuracy(0 * path.duration, xp.isfinite(xp.sum(path.states)), xp.ones_like(path.edges[1:]), None)
    rtol, state_tolerance = solver.rtol, TOLERANCES.of_state(solver.rtol)
    scale = state_scale(path.states, model.scale(path.states, outcome.size))[None]
    fine = solver.bisect(model, path)
    if fine.least_scale is not None:
        scale = xp.maximum(scale, fine.least_scale[None])
    local, hamiltonian = local_errors(path.states, fine.ends), _hamiltonian(model, outcome, fine)

    def if_stationary(errors: Errors) -> Errors:
        return xp.where(stationary, errors, 0)

    # The relative errors that every problem has. Their sum says whether a finer mesh can start from this path.
    in_state = state_errors(local, scale)
    if _can_saturate(model) and isinstance(path, CollocationPath):
        in_state += state_errors(_unseen_moves(model, path), scale)
    in_effort = effort_errors(model, outcome, local, hamiltonian.curvature)
    in_forcing, cheap = _forcing_errors(model, outcome, hamiltonian)
    in_costate = costate_errors(model, outcome, fine, scale)
    overall = in_state + if_stationary(in_effort + TOLERANCES.forcing * in_forcing)

    # Each kind of error that this problem has, over its own tolerance.
    kinds, touches = [in_state / state_tolerance], None
    if fine.inside is not None:
        kinds.append(interior_errors(_beyond_rounding(fine.inside[0], path.states[:-1], fine.ends), scale, rtol))
    if model.field.reads_time and solver.dense:
        unseen, unseen_cost = _narrow_feature_errors(model, outcome, scale)
        kinds.append(unseen / state_tolerance)
        in_effort += unseen_cost
        # A narrow feature spoils only its own segment.
        overall = xp.where((kinds[-1] > 1) & xp.isfinite(overall), 0, overall)
    if model.shapes is not None:
        kinds.append(unseen_in_shapes(model, path, solver.dense) / state_tolerance)
    if model.field.inequality is not None:
        violation, saving = _violation_errors(model, outcome, scale, rtol)
        kinds.append(if_stationary(mesh_errors(violation)))
        in_effort, touches = in_effort + saving, violation > 0
    if model.has_cost:
        kinds.append(if_stationary(magnified_errors(model, outcome, local) / state_tolerance))
    if probe is not None:
        kinds.append(unseen_in_derivative(model, path, probe) / solver.stationarity)
    kinds.append(if_stationary(in_effort / (TOLERANCES.effort * rtol)))
    kinds.append(if_stationary(in_forcing / rtol))
    kinds.append(if_stationary(in_costate / (TOLERANCES.costate * rtol)))

    errors = xp.stack(kinds)
    shares = shares_of(xp.max(errors, axis=0), solver.order + 1, touches, occupied(path.edges))
    if model.fixed_edges:
        shares = xp.maximum(shares, _shares_between_jumps(model, path))
    unclipped = xp.where(cheap, np.nan, hamiltonian.peak) if _can_saturate(model) else None
    return Accuracy(excess_of(errors), xp.sum(overall) < solver.usable_error, shares, unclipped)


def shares_of(errors: Float[Array, " n"], power: int, touches: Array | None, count: Any) -> Float[Array, " n"]:
    """Splits segments, whose errors go as their width to `power`, so that the errors are even and within the margin.

    Any segments after the first `count` are padding, and get no share.
    """
    count = xp.maximum(count, 1).astype(errors.dtype)
    errors = xp.maximum(xp.where(errors < _LARGEST, errors, _LARGEST), _NEGLIGIBLE / count)
    padded = xp.pad(errors, 1)
    errors = _MARGIN * xp.maximum(errors, _NEIGHBOURLY * xp.maximum(padded[2:], padded[:-2]))
    shares = xp.exp(xp.log(errors.astype(np.float32)) / power).astype(errors.dtype)  # This root vectorises.
    if touches is not None:
        shares = xp.where(touches, xp.maximum(shares, errors ** (1 / _JUNCTION_POWER)), shares)
    shares = xp.where(xp.arange(len(shares)) < count, shares, 0)
    return shares * xp.sum(shares) ** (1 / (power - 1))


def _has_slivers(model: Model) -> bool:
    """Before the jumps of the field. Those of a held forcing are among the model's marks."""
    return bool(model.breaks and model.field.state_limits.any())


def _among(marks: Float[Array, " j"], edges: Edges) -> Array:
    return marks[xp.minimum(xp.searchsorted(marks, edges), len(marks) - 1)] == edges


def _with_slivers(model: Model, edges: Edges, duration: Scalar) -> Edges:
    """Where the model jumps on a limit of the state, so does G. The spike of μ that makes it jump rings through its
    segment, so the edge before each jump moves up to it."""
    assert model.field.clock is not None
    on_jump, inner = _among(model.field.clock.jumps / duration, edges), edges[1:-1]
    moves = on_jump[2:] & ~_among(model.marks(duration), inner) & (edges[2:] < 1)
    inner = xp.where(moves, xp.maximum(inner, edges[2:] - model.sliver(duration)), inner)
    return xp.concatenate([edges[:1], inner, edges[-1:]])


def better_mesh(model: Model, path: PolynomialPath, accuracy: Accuracy, segments: Any) -> Edges:
    """A mesh of `segments` segments that evens out the error, with edges where a bound takes hold.

    Under a trace it is padded to the size of the path's.
    """
    if model.is_map:
        return path.edges
    room = None if on_host() else len(accuracy.shares)
    edges = model.aligned(spread(path.edges, accuracy.shares, segments, room), path.duration)
    snapped = edges
    if model.bounds is not None and accuracy.unclipped is not None:
        halves = accuracy.unclipped.reshape(-1, *path.force.shape[1:])
        unclipped = combine(lagrange(gauss(halves.shape[1])[0], _SWITCH_SAMPLES), halves)
        times = within(path.edges, halved(_SWITCH_SAMPLES)).ravel()
        snapped = snap(edges, *crossings(times, unclipped.reshape(len(times), -1), model.bounds))
    if isinstance(path, CollocationPath) and model.has_cost and model.waveform is None:
        snapped = snap(snapped, *jump_times(path.edges, model.clip(path.node_force)))
    edges = xp.where(_among(model.marks(path.duration), edges), edges, snapped) if model.fixed_edges else snapped
    return _with_slivers(model, edges, path.duration) if _has_slivers(model) else edges
