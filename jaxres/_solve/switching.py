"""Moves a jump of the forcing, from one peak of H to another, to its best time. Only on the host.

No node can cross the valley between the peaks. So on a mesh the path is stationary wherever the jump lies, and
refinement only closes in on it there. The slope of the cost by its time is the jump in H, which vanishes at a true
optimum: the Weierstrass–Erdmann condition. The path is stretched in time on each side until that holds.
"""

from typing import NamedTuple

import numpy as np

from .._methods.interface import Perturbation, Seed, Solver
from .._numerics.arrays import relative
from .._numerics.driver import xp
from .._numerics.log import note
from .._numerics.mesh import within
from .._problem.maximum import needs_search
from .._problem.model import Model
from .._problem.solution import Outcome
from .rounds import Attempt, rounds

_SAMPLES = np.linspace(1e-6, 1 - 1e-6, 5)  # In each segment, on its own side of any edge.
_CLEARANCE = 1e-3  # Of the duration. F is read this far to each side, or a segment away if that is more, as it rings.
_LEAST_JUMP = 0.2  # Of the forcing's size.
_LEVEL = 100  # Tolerances of the cost, over the whole duration: a jump in H that counts as none.
_MOST_MOVES = 12
_SHORTENING, _TRIALS = 4, 4  # Of a move that does not lower the cost.


class _Jump(NamedTuple):
    time: float  # Normalised.
    slope: float  # Of the cost by that, in tolerances.
    clearance: float


def _steepest_jump(solver: Solver, model: Model, outcome: Outcome) -> _Jump | None:
    """Among those at which the forcing of one side would raise H on the other.

    A forcing with no weight has its switches placed by the mesh. Under a path inequality H has a further term.
    """
    if not needs_search(model) or model.effort_weight == 0 or model.field.inequality is not None:
        return None
    path = outcome.path
    s = within(path.edges, _SAMPLES).ravel()
    clearance = np.repeat(np.maximum(np.diff(path.edges), _CLEARANCE), len(_SAMPLES))
    forces = [path.forcing(model, np.clip(s + side * clearance, 0, 1)) for side in (-1, 0, 1)]
    states, costates = path.state(model, s), path.costate(model, s)

    def hamiltonian(force: np.ndarray) -> np.ndarray:
        rates = model.rates(path.duration * s, states, force, costates).rate
        return np.sum(costates * rates, axis=1) - model.effort_weight * np.sum(force**2, axis=1) / 2

    before, own, after = map(hamiltonian, forces)
    steps = np.abs(np.gradient(forces[1], axis=0)).max(axis=1)
    is_jump = np.abs(forces[2] - forces[0]).max(axis=1) > _LEAST_JUMP * np.abs(forces[1]).max()
    is_jump &= np.maximum(before, after) - own > np.abs(after - before) / 2
    if not is_jump.any():
        return None
    k = np.argmax(np.where(is_jump, steps * np.abs(after - before), -1))
    slope = relative(path.duration * abs(after[k] - before[k]), solver.rtol * outcome.size)
    return _Jump(float(s[k]), float(np.sign(after[k] - before[k]) * slope), float(clearance[k]))


def has_misplaced_jump(solver: Solver, model: Model, attempt: Attempt) -> bool:
    """Whether moving one promises more than a finer mesh does."""
    if not attempt.stationary or not attempt.too_coarse:
        return False
    jump = _steepest_jump(solver, model, attempt.outcome)
    return jump is not None and bool(abs(jump.slope) > max(float(attempt.accuracy.excess), _LEVEL))


def _stretched(solver: Solver, seed: Seed, jump: _Jump, distance: float) -> Seed:
    """With the stretch in which F rings cut out, so that it jumps on an edge, and that edge moved by `distance`."""
    cut = np.clip([jump.time - jump.clearance, jump.time + jump.clearance], 0, 1)
    moved = jump.time + distance
    edges = xp.unique(np.append(seed.edges, cut))
    seed = seed.resampled(edges.astype(seed.edges.dtype), solver.points)
    edges = np.interp(edges, [0, *cut, 1], [0, moved, moved, 1])
    edges[[0, -1]] = 0, 1
    edges = edges.astype(seed.edges.dtype)
    return seed._replace(edges=edges).resampled(xp.unique(edges), solver.points)


def _moved(solver: Solver, model: Model, outcome: Outcome, jump: _Jump, distance: float) -> Outcome | None:
    """With the jump moved by `distance` or a part of it, if that does not raise the cost."""
    seed, unperturbed = Seed.sampled(model, outcome.path, outcome.multiplier), Perturbation.slight(model).removed()
    for _ in range(_TRIALS):
        found = rounds(solver, model, _stretched(solver, seed, jump, distance), unperturbed, halts=lambda _: True)
        if found.stationary and not outcome.undercuts(found.outcome, solver.rtol):
            return found.outcome.after(outcome.stats["steps"])
        distance /= _SHORTENING
    return None


def with_jumps_moved(solver: Solver, model: Model, outcome: Outcome) -> Outcome:
    """A start for a finer mesh, by the secant method on the slope; or `outcome` itself, if no move pays."""
    last = None
    for _ in range(_MOST_MOVES):
        if (jump := _steepest_jump(solver, model, outcome)) is None:
            break
        note(lambda: f"F jumps at {jump.time:.4g} of the duration, and so does H. The jump is moved.")
        distance = -jump.time if jump.slope > 0 else 1 - jump.time
        is_level = abs(jump.slope) <= _LEVEL
        if is_level:  # It remains to put an edge on it.
            distance = 0
        elif last is not None and (jump.slope - last.slope) * (jump.time - last.time) > 0:
            secant = -jump.slope * (jump.time - last.time) / (jump.slope - last.slope)
            distance = min(distance, secant, key=abs)
        if (better := _moved(solver, model, outcome, jump, distance)) is None:
            break
        outcome, last = better, jump
        if is_level:
            break
    return outcome
