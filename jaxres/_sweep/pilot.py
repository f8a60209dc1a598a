"""A sweep first solves a few well-spread points from nothing. They set the mesh, and the rest start from them.

Starting from a neighbour could lock in a worse minimum, or follow a minimum that has turned into a saddle. So each
pilot point is also solved from its own neighbours. It keeps the least effort, and where the answers disagree it is
contested: the points around it try several neighbours, each with a kick.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Flag, constant, select, take
from .._direct.attempt import COARSE, Attempt, attempt
from .._direct.path import resample
from .._direct.settings import Settings
from .._direct.thorough import spectrum, stiff_settings
from .._mesh import Edges, uniform
from .._method import Seed, cold_seed, draw_kicks
from .._results import succeeded
from .family import Family, model_at
from .grid import Points
from .lanes import in_lanes, overwrite

CANDIDATES = 4096
NEIGHBOURS = 3
_MESHES = (COARSE, 24, 32, 40, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
_MOST_POINTS = 512
_COVERED = 2  # With more parameters than this, the pilot points are too sparse to vouch for what lies between them.


class Pilot(NamedTuple):
    settings: Settings
    segments: int
    lanes: int
    unit: Float[np.ndarray, " k"]  # The range of each parameter, or infinity if it does not vary.
    points: Points  # Those that were solved,
    seeds: Any = None  # their solutions,
    contested: Any = None  # whether minima compete there,
    smooth: Any = None  # and what `_smooth` makes of the others.

    def nearest(self, points: Points, count: int) -> Int[np.ndarray, "n count"]:
        from scipy.spatial import KDTree

        ranks = list(range(1, min(count, len(self.points)) + 1))
        return KDTree(self.points / self.unit).query(_scaled(points, self.unit), ranks)[1]

    def starts(self, points: Points, nearest: Int[np.ndarray, " n"]) -> tuple[Seed, Bool[np.ndarray, " n"]]:
        """Where to start each point from, and whether it needs a kick."""
        seeds, calm = take(self.seeds, nearest), ~self.contested[nearest]
        if self.smooth is not None and calm.any():
            with suppress(np.linalg.LinAlgError):  # The pilot points nearby may lie on a line.
                values = self.smooth[1](_scaled(points[calm], self.unit)[:, np.isfinite(self.unit)])
                seeds.edges[calm], seeds.duration[calm] = self.smooth[0], np.exp(values[:, 0])
                seeds.force[calm] = values[:, 1:].reshape(-1, *seeds.force.shape[1:])
        kicked = ~calm | (np.isfinite(self.unit).sum() > _COVERED)
        return seeds._replace(bend=seeds.bend * ~kicked), kicked


def _scaled(points: Points, unit: np.ndarray) -> Points:
    return np.where(np.isfinite(points), points, 0) / unit


def _solve_lane(
    settings: Settings, family: Family, point: Array, seed: Seed, warm: Flag, kicked: Flag
) -> tuple[Attempt, Flag]:
    model = family(point)
    kick = take(draw_kicks(1, model.field.inputs, None, True), 0)
    kick = kick._replace(size=kick.size * kicked, scout=~warm)
    seed = seed._replace(duration=select(warm & model.free, seed.duration, model.duration))
    # A slow lane holds up its whole batch, and has other chances later.
    handicap = select(warm, np.int32(settings.max_steps * 3 // 4), np.int32(settings.max_steps // 2))
    latest = attempt(settings, model, seed, kick, handicap=handicap)
    return latest, latest.too_coarse


def solve_batch(
    family: Family, pilot: Pilot, points: Points, seeds: Seed | None = None, kicked: Any = True
) -> tuple[Attempt, np.ndarray]:
    """Solves `points` from `seeds`, or from nothing. Also says where the mesh was too coarse."""
    flags = np.full(len(points), seeds is not None), np.full(len(points), kicked)
    if seeds is None:
        cold = cold_seed(family.outline, pilot.segments, pilot.settings.points)._replace(duration=constant(1))
        seeds = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(points), *leaf.shape)), cold)
    return in_lanes(_solve_lane, pilot.settings, family, (points, seeds, *flags), pilot.lanes)


def efforts(batch: Attempt) -> np.ndarray:
    return np.where(succeeded(batch.outcome.result), batch.outcome.effort, np.inf)


def keep_better(batch: Attempt, rows: np.ndarray, rival: Attempt, rtol: float) -> None:
    """Overwrites those `rows` of `batch` that `rival` beats."""
    better = efforts(rival) < efforts(batch)[rows] * (1 - 10 * rtol)
    steps = batch.outcome.stats["steps"][rows] + rival.outcome.stats["steps"]
    overwrite(batch, rows[better], take(rival, better))
    overwrite(batch.outcome.stats["steps"], rows, steps)


def _spread(points: Points, count: int) -> Int[np.ndarray, " count"]:
    """`count` of `points`, each in turn the farthest from those already taken."""
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distance = np.minimum(distance, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        chosen.append(int(np.argmax(distance)))
    return np.unique(chosen)


def _move_lane(points: int, edges: Edges, seed: Seed) -> Seed:
    return resample(seed, edges, points)


def _moved(pilot: Pilot, seeds: Seed, edges: Edges) -> Seed:
    return in_lanes(_move_lane, pilot.settings.points, edges, (seeds,), pilot.lanes)


def _refined(pilot: Pilot, batch: Attempt, known: Any) -> Seed:
    """Each point's answer on the pilot's finer mesh, or if it has none that is `known`, its nearest neighbour's."""
    nearest = pilot._replace(points=pilot.points[known]).nearest(pilot.points, 1)[:, 0]
    seeds = take(take(batch.seed, known), nearest)
    return _moved(pilot, seeds._replace(bend=0 * seeds.bend), uniform(pilot.segments))


def _fit_mesh(family: Family, pilot: Pilot, choose_solver: bool, choose_mesh: bool) -> tuple[Pilot, Attempt]:
    """Solves the pilot points on the smallest mesh that suits nearly all of them. Each size compiles anew."""
    seeds = None
    while True:
        batch, too_coarse = solve_batch(family, pilot, pilot.points, seeds)
        if np.mean(too_coarse) <= 0.03 or not choose_mesh:
            return pilot, batch
        known = batch.stationary & batch.accuracy.usable
        if np.mean(known[too_coarse]) >= 0.5:
            # Room enough for one mesh to serve them all, since only solutions on the same mesh can be interpolated.
            needed = min(1.15 * np.percentile(np.sum(batch.accuracy.shares[known], axis=1), 97), 4 * pilot.segments)
        else:
            i = np.flatnonzero(too_coarse & ~known)[0]
            decay, oscillation = spectrum(model_at(family, pilot.points[i]), take(batch, i))
            if choose_solver and (implicit := stiff_settings(pilot.settings, decay)):
                pilot, choose_solver, seeds = pilot._replace(settings=implicit, segments=64), False, None
                continue
            needed = max(oscillation, 64)
            if needed <= pilot.segments:  # Those points fail for some other reason.
                return pilot, batch
        finer = next((n for n in _MESHES if n >= needed and n > pilot.segments), None)
        if finer is None:
            return pilot, batch
        pilot = pilot._replace(segments=finer)
        seeds = _refined(pilot, batch, known) if np.mean(known) >= 0.7 else None


def _cross_check(family: Family, pilot: Pilot, batch: Attempt) -> Bool[np.ndarray, " n"]:
    """Improves `batch` from each point's neighbours, and says which points are contested."""
    neighbours, rtol = pilot.nearest(pilot.points, NEIGHBOURS + 1).T[1:], pilot.settings.rtol
    if np.isfinite(pilot.unit).sum() == 1:  # On a line, the nearest may all lie to one side.
        order = np.argsort(pilot.points[:, np.isfinite(pilot.unit)].ravel())
        rank = np.argsort(order)
        neighbours = order[np.clip([rank - 1, rank + 1], 0, len(order) - 1)]

    def compare() -> tuple[np.ndarray, np.ndarray]:
        """Where a neighbour leads to another answer, and where to a better one."""
        contested, beaten = np.zeros((2, len(pilot.points)), bool)
        for neighbour in neighbours:
            rival = efforts(solve_batch(family, pilot, pilot.points, take(batch.seed, neighbour), kicked=False)[0])
            differs = ~np.isclose(rival, efforts(batch), rtol=10 * rtol, atol=0)
            contested[differs] = contested[neighbour[differs]] = True
            beaten |= differs & (rival < efforts(batch))
        return contested, beaten

    contested, beaten = compare()
    if not beaten.any():
        return contested
    # A better minimum spreads from point to point for as long as it stays better.
    pairs = np.broadcast_to(beaten, neighbours.shape)
    while pairs.any():
        before, (which, rows) = efforts(batch), np.nonzero(pairs)
        rivals = solve_batch(family, pilot, pilot.points[rows], take(batch.seed, neighbours[which, rows]))[0]
        for i in np.unique(which):
            keep_better(batch, rows[which == i], take(rivals, which == i), rtol)
        pairs = (efforts(batch) < before)[neighbours]
    return compare()[0]


def _smooth(family: Family, pilot: Pilot) -> tuple[Edges, Callable] | None:
    """A mesh that suits nearly all the uncontested points, and a smooth function through their log τ and forcing."""
    from scipy.interpolate import RBFInterpolator

    varies = np.isfinite(pilot.unit)
    points, seeds = take((pilot.points, pilot.seeds), ~pilot.contested)
    if not 0 < varies.sum() <= 4 or len(points) < 12 or family.outline.bounds is not None:
        return None
    edges = seeds.edges[0]
    if np.any(seeds.edges != edges):
        edges = np.mean(seeds.edges, axis=0)
        batch = solve_batch(family, pilot, points, _moved(pilot, seeds, edges), kicked=False)[0]
        suited = np.all(batch.seed.edges == edges, axis=1) & succeeded(batch.outcome.result)
        if suited.mean() < 0.9:
            return None
        points, seeds = take((points, batch.seed), suited)
    values = np.column_stack([np.log(seeds.duration), seeds.force.reshape(len(points), -1)])
    # A jump from one minimum to another would ring all through a global fit.
    local = 6 * int(varies.sum()) ** 2 if pilot.contested.any() else None
    try:
        return edges, RBFInterpolator(_scaled(points, pilot.unit)[:, varies], values, local, kernel="quintic")
    except ValueError:  # The points are too few, or lie on a few lines or on a curve.
        return None


def _denser(family: Family, pilot: Pilot, candidates: Points) -> Pilot:
    """Eight times the points, if the sweep is large and the interpolation between the first ones is a poor start."""
    count = min(8 * len(pilot.points), _MOST_POINTS)
    if pilot.smooth is None or len(candidates) < 6 * count:
        return pilot

    def solved(points: Points) -> Attempt:
        return solve_batch(family, pilot, points, *pilot.starts(points, pilot.nearest(points, 1)[:, 0]))[0]

    probe = candidates[np.random.RandomState(0).choice(len(candidates), len(pilot.points), replace=False)]
    if np.mean(solved(probe).outcome.stats["steps"]) < 8:
        return pilot
    points = candidates[_spread(candidates / pilot.unit, count)]
    batch, contested = solved(points), pilot.contested[pilot.nearest(points, 1)[:, 0]]
    # Contested ground keeps its first points, which have been checked against each other.
    new = take((points, batch.seed, contested), succeeded(batch.outcome.result) & ~contested)
    old = take((pilot.points, pilot.seeds, pilot.contested), pilot.contested)
    points, seeds, contested = jax.tree.map(lambda a, b: np.concatenate([a, b]), new, old)
    denser = pilot._replace(points=points, seeds=seeds, contested=contested)
    return pilot if (smooth := _smooth(family, denser)) is None else denser._replace(smooth=smooth)


def fly(
    family: Family, candidates: Points, settings: Settings, segments: int | None, choose_solver: bool, lanes: int
) -> Pilot:
    finite = candidates[np.isfinite(candidates).all(axis=1)]
    unit = np.ptp(finite, axis=0) if len(finite) else np.zeros(candidates.shape[1])
    pilot = Pilot(settings, segments or COARSE, lanes, np.where(unit > 0, unit, np.inf), finite)
    if not len(finite):
        return pilot
    pilot = pilot._replace(points=finite[_spread(finite / pilot.unit, min(max(lanes, 16), 256))])
    pilot, batch = _fit_mesh(family, pilot, choose_solver, segments is None)
    contested = _cross_check(family, pilot, batch)
    solved = succeeded(batch.outcome.result)
    pilot = pilot._replace(points=pilot.points[solved], seeds=take(batch.seed, solved), contested=contested[solved])
    return _denser(family, pilot._replace(smooth=_smooth(family, pilot)), finite)
