"""Whole solves at a few points, which say whether a sweep needs another solver than descent, and give it starts."""

from typing import NamedTuple

import jax
import numpy as np

from .._methods.direct.method import Direct
from .._methods.interface import Method, Seed, Solver
from .._numerics.driver import running, to_host
from .._numerics.mesh import occupied
from .._problem.model import Model
from .._problem.results import succeeded
from .._problem.solution import Outcome
from .._solve.choice import descent_suffices, solver_of
from .._solve.rounds import first_seed
from .._solve.solve import outcomes_of
from .family import Family
from .grid import Points
from .meshes import MESHES

_SPARE = 2  # The most by which a single solve's mesh is finer than it need be.


class Lead(NamedTuple):
    solver: Solver
    points: Points
    found: list[tuple[Model, Outcome]]
    segments: int  # The most that it used.

    @property
    def is_too_long(self) -> bool:
        """Whether its paths need more segments than a batch has."""
        return self.segments - self.found[0][0].breaks > _SPARE * MESHES[-1]

    def seeds(self, solver: Solver, segments: int) -> Seed:
        with running(host=True):
            seeds = [
                first_seed(solver, model, Seed.sampled(model, outcome.path, outcome.multiplier), segments)
                for model, outcome in self.found
            ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *seeds)


def take_lead(family: Family, method: Method, points: Points, count: int) -> Lead | None:
    """From the first `count` of `points`. None if descent from nothing does as well there, or if nothing is solved.

    A method that has no other start goes on until one point is solved.
    """
    solver, segments, rows, found = None, 0, [], list[tuple[Model, Outcome]]()
    with running(host=True):
        for i, point in enumerate(points):
            if i >= count and (found or isinstance(method, Direct)):
                break
            model = to_host(family)(point)
            best, others = outcomes_of(model, method)
            if succeeded(best.result):
                rows.append(i)
                found.append((model, best))
                if not descent_suffices(method, best, others):
                    solver, segments = solver_of(method, best), max(segments, occupied(best.path.edges))
                    if (lead := Lead(solver, points[rows], found, segments)).is_too_long:
                        return lead
    return None if solver is None else Lead(solver, points[rows], found, segments)
