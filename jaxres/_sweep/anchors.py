"""Whole solves, on the host. A sweep begins with a few, and ends with one wherever nothing else has worked."""

from typing import Any, NamedTuple

from .._methods.direct.method import Direct
from .._methods.interface import Method, Solver
from .._numerics.driver import running, to_host
from .._problem.results import succeeded
from .._problem.solution import Outcome, distinct_efforts
from .._solve.choice import Preferred, descent_suffices, run, solver_of
from .._solve.solve import prepared
from .answers import Answers, joined
from .family import Family
from .grid import Points
from .threads import stop_if_cancelled

_FEWEST, _MOST = 2, 12
_SEARCHED = 3, 9  # The most that get a solve's search: in a small sweep, and in a large one.
_STEPS = 300  # Of all the anchors so far, after which there are no more. So many take about as long as compiling does.
_RIVALS = 2  # The most other minima that are kept from one anchor.


class Request(NamedTuple):
    """The arguments of a whole solve."""

    method: Method
    guess: Any
    starts: int
    rtol: float  # Of the sweep. It is the method's, unless `Indirect` is to polish what that finds.


class Anchors(NamedTuple):
    points: Points
    answers: Answers
    solver: Solver | None  # What they needed, unless descent suffices.
    rivals: list[tuple[int, Outcome]]  # Other minima, each with the number of its point.


class Anchor(NamedTuple):
    answers: Answers
    solver: Solver | None  # What found it, unless the method's first descent did, or nothing.
    rivals: list[Outcome]  # Other minima, the least first.
    steps: int  # Of all its starts.


def whole_solve(family: Family, request: Request, point: Any) -> Anchor:
    stop_if_cancelled()
    with running(host=True):
        model = to_host(family)(point)
    method, start = prepared(model, request.method, request.guess, request.starts)
    with running(host=True):
        best, others = run(method, model, to_host(start))
        answers = Answers.of_one(family.outline, best)
        needed, minima = succeeded(best.result) and not descent_suffices(method, best, others), [best]
        for other in sorted((other for other in others if succeeded(other.result)), key=lambda other: other.cost):
            minima += [other] * bool(minima[-1].undercuts(other, distinct_efforts()))
    steps = sum(int(other.stats["steps"]) for other in others)
    return Anchor(answers, solver_of(method, best) if needed else None, minima[1 : 1 + _RIVALS], steps)


def anchors_at(family: Family, request: Request, points: Points, small: bool) -> Anchors:
    """At the first few of `points`.

    Where descent suffices it makes cheap anchors, which may find a branch that the others have missed.
    """
    method = request.method
    anchors, searched = list[Anchor](), _SEARCHED[0] if small else min(2 ** points.shape[1] + 1, _SEARCHED[1])
    solver, descent = None, Preferred(method.rtol) if isinstance(method, Preferred) else method
    for i, point in enumerate(points[:_MOST]):
        spent = i >= _FEWEST and sum(anchor.steps for anchor in anchors) > _STEPS
        if spent or (i >= searched and (solver is not None or not isinstance(method, Direct))):
            break
        anchor = whole_solve(family, request if i < searched else request._replace(method=descent, starts=1), point)
        if i >= searched and not anchor.answers.has_minimum[0]:
            break
        anchors, solver = [*anchors, anchor], solver or anchor.solver
    rivals = [(i, outcome) for i, anchor in enumerate(anchors) for outcome in anchor.rivals]
    return Anchors(points[: len(anchors)], joined([anchor.answers for anchor in anchors]), solver, rivals)
