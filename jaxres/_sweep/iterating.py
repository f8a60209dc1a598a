"""Corrects a predicted path by a method's own iteration, with its line search and its loop over meshes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._methods.collocation.confirmation import can_confirm, confirmed
from .._methods.collocation.method import CollocationSolver
from .._methods.collocation.path import CollocationPath
from .._methods.interface import Perturbation, Solver
from .._numerics.arrays import Flag, take
from .._numerics.driver import NO, YES, on_host, running, to_host
from .._numerics.mesh import Edges, locate, regrade, spread, uniform
from .._problem.model import Model
from .._problem.results import RESULTS, among, first, succeeded
from .._problem.solution import Outcome
from .._problem.structure import may_jump
from .._solve.accuracy import assess
from .._solve.iteration import Iterated
from .._solve.jumps import crosses_jump
from .._solve.rounds import check_accuracy, first_seed, rounds
from .answers import Answers
from .devices import for_each
from .family import Family
from .grid import Points
from .paths import Found, Layout, Paths

_SPARE = 1.25  # Times the segments that the anchors need, for the points between them.
_ROOM = 2  # Times the most segments that an anchor took, where each path keeps a mesh of its own.


def first_mesh(solver: Solver, family: Family, points: Points, outcomes: list[Outcome], is_shared: bool) -> Edges:
    """If it `is_shared`, as fine everywhere as any of these paths needs. Otherwise only its size counts."""
    if family.outline.is_map:
        return uniform(family.outline.segments_for(1))
    with running(host=True):
        most = max((len(outcome.path.edges) - 1 for outcome in outcomes), default=solver.meshes[0])
        if not (outcomes and is_shared):
            return uniform(_ROOM * most)
        edges: Any = np.unique(np.concatenate([outcome.path.edges for outcome in outcomes]))
        middles, shares = (edges[1:] + edges[:-1]) / 2, 0 * edges[1:]
        for model, outcome in zip(map(to_host(family), points), outcomes, strict=True):
            own = outcome.path.edges
            needs: Any = np.ones(len(own) - 1)
            if isinstance(outcome.path, CollocationPath) and isinstance(solver, CollocationSolver):
                needs = assess(solver, model, outcome, YES).shares
            shares = np.maximum(shares, np.diff(edges) * (needs / np.diff(own))[locate(own, middles)[0]])
        return spread(edges, shares, solver.round_up(_SPARE * min(shares.sum(), most)))


def on_own_mesh(layout: Layout, model: Model, outcome: Outcome, segments: int, pads: bool) -> Paths:
    """With so many `segments`: padded to that if it `pads`, and otherwise graded like its own."""
    edges = outcome.path.edges
    if pads and len(edges) <= segments:
        edges = np.pad(edges, (0, segments + 1 - len(edges)), mode="edge")
    elif len(edges) != segments + 1:
        edges = model.aligned(regrade(edges, segments), outcome.path.duration)
    return layout.sampled(model, outcome, edges)


def _iterate(
    options: tuple[Solver, Layout, bool], _: None, model: Model, start: tuple[Paths, Flag]
) -> tuple[Outcome, Paths]:
    (solver, layout, pads), (path, perturbed), slight = options, start, Perturbation.slight(model)
    guess = layout.seed(model, layout.unpadded(path) if pads else path)
    seed = first_seed(solver, model, guess, len(guess.force))
    outcome = rounds(solver, model, seed, slight._replace(size=slight.size * perturbed)).outcome
    # Across a jump of the field the conditions fail, and a whole solve must say what holds. A batch has looked already.
    if on_host() and may_jump(model) and succeeded(outcome.result) and crosses_jump(model, outcome):
        outcome = dataclasses.replace(outcome, result=first(default=RESULTS.discontinuous))
    return outcome, on_own_mesh(layout, model, outcome, len(path.edges) - 1, pads)


def only_confirms(solver: Solver, model: Model) -> bool:
    """Whether a batch takes just one step, and leaves the rest to the host."""
    return isinstance(solver, CollocationSolver) and can_confirm(model)


def _confirm(
    options: tuple[Solver, Layout, bool], _: None, model: Model, start: tuple[Paths, Flag]
) -> tuple[Outcome, Paths]:
    (solver, layout), path = options[:2], start[0]
    outcome = confirmed(solver, model, solver.adopt(model, layout.seed(model, path).aligned(model)))
    outcome = check_accuracy(
        solver, model, Iterated(outcome, NO, 0 * outcome.effort, outcome.path.duration, None)
    ).outcome
    return outcome, layout.sampled(model, outcome, outcome.path.edges)


class Iterating(NamedTuple):
    family: Family
    solver: Solver
    layout: Layout
    batched: bool  # Whether there are enough points to repay compiling the iteration, or a step that confirms a start.
    # Whether the paths start on one mesh. Only such can be interpolated, but junctions need edges that move with them.
    shares_mesh: bool
    keeps_paths: bool = True

    def correct(self, points: Points, starts: Paths, doubtful: Bool[np.ndarray, " n"]) -> Found:
        """A `doubtful` start may be on a saddle, so it is perturbed."""
        confirms = self.batched and only_confirms(self.solver, self.family.outline)
        found = self._run(_confirm if confirms else _iterate, points, starts, doubtful, self.batched)
        # A batch has a fixed number of segments. The host can add more.
        is_left = ~found.answers.is_settled if confirms else among(found.answers.result, RESULTS.mesh_too_coarse)
        if self.batched and len(rows := np.flatnonzero(is_left)):
            finer = self._run(_iterate, points[rows], take(starts, rows), doubtful[rows], False)
            found.answers.replace(rows, finer.answers)
            found.paths.values[rows], found.paths.edges[rows] = finer.paths
        return found._replace(is_news=doubtful | (found.answers.steps > 1 + confirms))

    def _run(self, function: Callable, points: Points, starts: Paths, perturbed: Any, batched: bool) -> Found:
        model, options = self.family.outline, (self.solver, self.layout, not self.shares_mesh)
        answers, paths = Answers.none(model, len(points)), Paths(*map(np.empty_like, starts))
        for rows, (outcomes, own) in for_each(
            function, options, None, self.family, points, (starts, perturbed), batched
        ):
            answers.replace(rows, Answers.of(model, outcomes, self.keeps_paths))
            paths.values[rows], paths.edges[rows] = own
        return Found(answers, paths, answers.has_minimum)
