"""Looks for lower minima than those that continuation has led to, at a few more points of the pilot."""

import numpy as np

from .._methods.collocation.method import Collocation
from .._methods.interface import Perturbation
from .._numerics.arrays import take
from .._numerics.driver import running, to_host
from .._problem.solution import Outcome, distinct_efforts
from .._problem.structure import may_jump
from .._solve.choice import policy_of
from .._solve.multistart import collocate
from .._solve.starts import GivenStarts, rank
from .anchors import whole_solve
from .answers import Answers
from .continuation import Continuation
from .table import Rows
from .threads import stop_if_cancelled

# Searches in a row that must find nothing lower: once branches are seen to meet, and once a search has found another.
_AFTER_CROSSING, _AFTER_GAIN = 2, 6
_MOST_CORNERS = 8


def _outcome_at(walk: Continuation, point: int) -> Outcome:
    outcome = walk.answers.path[point]
    if walk.answers.is_shot[point]:
        assert walk.road.shooting is not None
        outcome = take(next(walk.road.shooting.outcomes(walk.points[[point]], take(walk.answers, [point])))[1], 0)
    return outcome


def _lower_minimum(walk: Continuation, point: int) -> Outcome | None:
    """By the search of a `solve`, if its method makes one."""
    stop_if_cancelled()
    method, guess, *_ = walk.road.request
    with running(host=True):
        model = to_host(walk.road.family)(walk.points[point])
        if may_jump(model) or not policy_of(method, model, guessed=guess is not None, starts=1).searches:
            return None
        known, start = _outcome_at(walk, point), GivenStarts(None, Perturbation.draw(model, 1, None, True))
        best = min(collocate(Collocation(rtol=method.rtol)._solver, model, start, None, [known], True), key=rank)
        return best if best.undercuts(known, distinct_efforts()) else None


def _has_rivals(walk: Continuation) -> bool:
    """Whether two minima have been found at one point."""
    return walk.table is not None and bool(np.isfinite(walk.table.gaps).any())


def _branches_meet(walk: Continuation) -> bool:
    """Shooting has followed the branches of all unlike neighbours, so it knows. Otherwise those are the sign."""
    if walk.road.shooting is not None:
        return _has_rivals(walk)
    table = walk.table
    if table is None or not table.is_least.any():
        return False
    return bool(table.disputes(np.flatnonzero(table.is_least), suspects_branches=True).is_rough.any())


def _take(walk: Continuation, point: int, answer: Answers) -> None:
    walk.answers.replace([point], answer)
    walk.spread(np.array([point]))


def search_further(walk: Continuation, points: Rows) -> None:
    """At the first of these solved `points`, which are in order of their spread.

    Any corner of the sweep that is no anchor is searched. It goes on from there only while there are signs of branches.
    If any point has two minima, the corners get a whole solve too, for a branch that is the least only there.
    """
    corners = points[points < min(2**walk.road.space.dimensions, _MOST_CORNERS)]
    left = len(corners) + _AFTER_CROSSING * _branches_meet(walk)
    for point in points[walk.answers.has_minimum[points]].tolist():
        if left == 0:
            break
        left -= 1
        if (lower := _lower_minimum(walk, point)) is not None:
            _take(walk, point, Answers.of_one(walk.road.family.outline, lower))
            left = _AFTER_GAIN
    for point in corners.tolist() * _has_rivals(walk):
        whole = whole_solve(walk.road.family, walk.road.request, walk.points[point]).answers
        if whole.cost[0] < walk.answers.cost[point] - distinct_efforts() * whole.size[0]:
            _take(walk, point, whole)
