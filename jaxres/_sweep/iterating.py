"""Corrects a predicted path by a method's own iteration, with its line search and its loop over meshes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._methods.collocation.method import CollocationSolver
from .._methods.collocation.path import CollocationPath
from .._methods.interface import Perturbation, Solver
from .._numerics.arrays import Flag, take
from .._numerics.driver import YES, running, to_host
from .._numerics.mesh import Edges, locate, regrade, spread, uniform
from .._problem.model import Model
from .._problem.results import RESULTS, among
from .._problem.solution import Outcome
from .._solve.accuracy import assess
from .._solve.rounds import first_seed, rounds
from .answers import Answers
from .devices import for_each
from .family import Family
from .grid import Points
from .paths import Found, Layout, Paths

_SPARE = 1.25  # Times the segments that the anchors need, for the points between them.


def mesh_for_all(solver: Solver, family: Family, points: Points, outcomes: list[Outcome]) -> Edges:
    """As fine everywhere as any of these paths needs. Most can then stay on it, and only such can be interpolated."""
    with running(host=True):
        if not outcomes:
            return uniform(solver.meshes[0])
        edges: Any = np.unique(np.concatenate([outcome.path.edges for outcome in outcomes]))
        middles, shares = (edges[1:] + edges[:-1]) / 2, 0 * edges[1:]
        for model, outcome in zip(map(to_host(family), points), outcomes, strict=True):
            own, needs = outcome.path.edges, np.ones(len(outcome.path.edges) - 1)
            if isinstance(outcome.path, CollocationPath) and isinstance(solver, CollocationSolver):
                needs = assess(solver, model, outcome, YES).shares
            shares = np.maximum(shares, np.diff(edges) * (needs / np.diff(own))[locate(own, middles)[0]])
        # Where a junction moves, no mesh suits them all, and each point moves the edges for itself.
        segments = min(shares.sum(), max(len(outcome.path.edges) - 1 for outcome in outcomes))
        return spread(edges, shares, solver.round_up(_SPARE * segments))


def _on_segments(layout: Layout, model: Model, outcome: Outcome, segments: int) -> Paths:
    """On its own mesh, or on one that is graded like it."""
    edges = outcome.path.edges
    if len(edges) != segments + 1:
        edges = model.aligned(regrade(edges, segments), outcome.path.duration)
    return layout.sampled(model, outcome, edges)


def _iterate(options: tuple[Solver, Layout], _: None, model: Model, start: tuple[Paths, Flag]) -> tuple[Outcome, Paths]:
    (solver, layout), (path, perturbed), slight = options, start, Perturbation.slight(model)
    seed = first_seed(solver, model, layout.seed(model, path), segments := len(path.edges) - 1)
    outcome = rounds(solver, model, seed, slight._replace(size=slight.size * perturbed)).outcome
    return outcome, _on_segments(layout, model, outcome, segments)


class Iterating(NamedTuple):
    family: Family
    solver: Solver
    layout: Layout
    batched: bool  # Whether there are enough points to repay compiling the whole iteration.
    keeps_paths: bool = True

    def correct(self, points: Points, starts: Paths, doubtful: Bool[np.ndarray, " n"]) -> Found:
        """A `doubtful` start may be on a saddle, so it is perturbed."""
        found = self._run(points, starts, doubtful, self.batched)
        # A batch has a fixed number of segments. The host can add more.
        if self.batched and len(rows := np.flatnonzero(among(found.answers.result, RESULTS.mesh_too_coarse))):
            finer = self._run(points[rows], take(starts, rows), doubtful[rows], False)
            found.answers.replace(rows, finer.answers)
            found.paths.values[rows], found.paths.edges[rows] = finer.paths
        return found._replace(is_news=doubtful | (found.answers.steps > 1))

    def _run(self, points: Points, starts: Paths, perturbed: Any, batched: bool) -> Found:
        model, options = self.family.outline, (self.solver, self.layout)
        answers, paths = Answers.none(model, len(points)), Paths(*map(np.empty_like, starts))
        for rows, (outcomes, own) in for_each(
            _iterate, options, None, self.family, points, (starts, perturbed), batched
        ):
            answers.replace(rows, Answers.of(model, outcomes, self.keeps_paths))
            paths.values[rows], paths.edges[rows] = own
        return Found(answers, paths, answers.has_minimum)
