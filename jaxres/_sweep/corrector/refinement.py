"""New meshes for corrected paths, laid out as a `solve` lays them out. This runs on the host, one path at a time."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._methods.collocation.radau import NODES
from ..._numerics.driver import running, to_host
from ..._numerics.mesh import combine, crossings, lagrange, snap, spread, within
from ..._solve.accuracy import shares_of
from ..answers import Answers
from ..grid import Points
from ..paths import Paths, stacked
from .newton import Newton

# Of refining one point's mesh. After that it goes to the method's own loop over meshes. Needed by
# test_the_corrector_follows_what_changes_along_a_sweep[switches that move].
_ROUNDS = 4
_SWITCH_SAMPLES = np.linspace(0, 1, 17)

Shares = Float[np.ndarray, "n segments"]  # How many segments each one should become.


def shares_for(newton: Newton, points: Points, paths: Paths, looser: float = 1) -> tuple[np.ndarray, Shares]:
    """Also each path's error over its tolerance, which is `looser` by this factor."""
    excess, errors, touches = newton.examine(points, paths).estimate
    pairs = zip(errors / looser, [None] * len(errors) if touches is None else touches, strict=True)
    with running(host=True):
        shares = [shares_of(own, newton.solver.order + 1, touched) for own, touched in pairs]
    return np.asarray(excess / looser), np.array(shares)


def _switches(newton: Newton, point: Any, path: Paths) -> tuple:
    demand = newton.layout.split(path.values, len(path.edges) - 1).demand.transpose(2, 0, 1)
    samples, times = combine(lagrange(NODES, _SWITCH_SAMPLES), demand), within(path.edges, _SWITCH_SAMPLES).ravel()
    bounds: Any = to_host(newton.family)(point).bounds
    return crossings(times, samples.reshape(len(times), -1), bounds)


def remeshed(newton: Newton, points: Points, paths: Paths, shares: Shares, segments: int, snaps: bool) -> Paths:
    """With the error evened out; and if it `snaps`, with an edge wherever a bound takes hold."""
    moved, snaps = [], snaps and newton.family.outline.bounds is not None
    with running(host=True):
        for point, own, path in zip(points, shares, map(Paths, *paths), strict=True):
            edges: Any = spread(path.edges, own, segments)
            if snaps:
                edges = snap(edges, *_switches(newton, point, path))
            moved.append(newton.layout.resampled(path, newton.aligned(point[None], edges[None])[0]))
    return stacked(moved)


def refined(newton: Newton, points: Points, answers: Answers) -> Answers:
    """Gives each of these minima a mesh of its own, until its error is small enough. Only the new steps are counted.

    Newton's method may stall where a limit takes hold at a node of the new mesh. That start is then tried on the next.
    """
    answers, rows = answers._replace(steps=0 * answers.steps), np.arange(len(points))
    paths = stacked(answers.path)
    for _ in range(_ROUNDS):
        shares, segments = shares_for(newton, points[rows], paths)[1], paths.edges.shape[1] - 1
        segments *= 2 if np.median(shares.sum(axis=1)) > segments else 1
        starts = remeshed(newton, points[rows], paths, shares, segments, snaps=True)
        found = newton.correct(points[rows], starts, np.ones(len(rows), bool))
        answers.replace(rows, found.answers)
        if not (left := ~found.answers.is_settled).any():
            break
        values = np.where(found.answers.has_minimum[:, None], found.paths.values, starts.values)
        rows, paths = rows[left], Paths(values[left], found.paths.edges[left])
    return answers
