"""What the pilot has learnt, and the starts that follow from it for any other point."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._methods.interface import Seed
from .._numerics.arrays import take
from .._numerics.mesh import Edges
from .._solve.rounds import Attempt
from .batch import Layout, check_batch, keep_better, seeds_of, solve_batch, unsettled
from .family import Family
from .fits import FEWEST, Fit, best, lines, radial, secant, spline
from .grid import Points
from .lanes import in_lanes, overwrite

NEIGHBOURS, RING = 3, 8  # Enough to notice that minima compete; and enough to surround a point in a plane.
_COVERED = 2  # With more parameters than this, the pilot points are too sparse to vouch for what lies between them.
_SOON = 12  # Steps: twice what a start on the right branch takes.
_COMPARED = 128  # Points. With no more, comparing with each is as fast as a tree, and spares the import.


class Solved(NamedTuple):
    """The pilot points."""

    points: Points
    seeds: Any
    branch: Int[np.ndarray, " n"]  # On a line, numbers the stretches along which a minimum continues. Otherwise zero.
    contested: Bool[np.ndarray, " n"]  # A neighbour leads to another minimum.


def nearest(known: Points, points: Points, unit: np.ndarray, count: int) -> Int[np.ndarray, "n count"]:
    if len(known) <= _COMPARED:
        squares = sum(
            (a[:, None] - b[None]) ** 2 for a, b in zip(_scaled(points, unit).T, (known / unit).T, strict=True)
        )
        return (
            np.argmin(squares, axis=1)[:, None] if count == 1 else np.argsort(squares, axis=1, kind="stable")[:, :count]
        )
    from scipy.spatial import KDTree

    return KDTree(known / unit).query(_scaled(points, unit), list(range(1, min(count, len(known)) + 1)))[1]


def _scaled(points: Points, unit: np.ndarray) -> Points:
    return np.where(np.isfinite(points), points, 0) / unit


def is_smooth(family: Family) -> bool:
    """Otherwise each switch needs an edge of its own, and no two answers share a mesh."""
    model = family.outline
    return model.bounds is None and not model.breaks and model.field.inequality is None


def _values(seeds: Seed) -> Float[np.ndarray, "n v"]:
    parts = np.log(seeds.duration), seeds.force, seeds.states, seeds.costates, seeds.multiplier
    return np.column_stack([part.reshape(len(part), -1) for part in parts if part is not None])


def _with_values(seeds: Any, edges: np.ndarray, values: Float[np.ndarray, "n v"]) -> Seed:
    """Undoes `_values`."""
    names = [name for name in ("force", "states", "costates", "multiplier") if getattr(seeds, name) is not None]
    first, *parts = np.split(values, np.cumsum([1, *(getattr(seeds, name)[0].size for name in names[:-1])]), axis=1)
    new = {name: part.reshape(getattr(seeds, name).shape) for name, part in zip(names, parts, strict=True)}
    return seeds._replace(edges=np.broadcast_to(edges, seeds.edges.shape), duration=np.exp(first[:, 0]), **new)


def _move_lane(points: int, _: None, seed: Seed, edges: Edges) -> Seed:
    return seed.resampled(edges, points)


def moved(family: Family, layout: Layout, seeds: Seed, edges: np.ndarray) -> Seed:
    """On other `edges`: one mesh for all, or one for each."""
    edges = np.broadcast_to(edges, (len(seeds.edges), edges.shape[-1]))
    return in_lanes(_move_lane, layout.solver.points, None, (seeds, edges), layout.width(family, spare=True))


class Predictor(NamedTuple):
    layout: Layout
    unit: Float[np.ndarray, " k"]  # The range of each parameter, or infinity if it does not vary.
    solved: Solved | None = None
    answers: Attempt | None = None  # At the pilot points, if they are a good part of all the points.
    edges: Any = None
    shared: bool = False  # Whether those suit nearly every point. Otherwise a start takes its neighbour's mesh.
    fits: tuple[Fit, ...] = ()  # Smooth functions through the `_values` of the seeds on `edges`,
    fit_of: Any = None  # and the one that serves near each pilot point, or −1.

    @property
    def dimensions(self) -> int:
        return int(np.isfinite(self.unit).sum())

    def nearest(self, points: Points, count: int) -> Int[np.ndarray, "n count"]:
        assert self.solved is not None
        return nearest(self.solved.points, points, self.unit, count)

    def contested(self, points: Points) -> Bool[np.ndarray, " n"]:
        assert self.solved is not None
        contested = self.solved.contested
        return contested[self.nearest(points, 1)[:, 0]] if contested.any() else np.zeros(len(points), bool)

    def _coordinates(self, points: Points) -> Points:
        return _scaled(points, self.unit)[:, np.isfinite(self.unit)]

    def _groups(self, pilot: Solved) -> tuple[Bool[np.ndarray, "g m"], Callable[..., Fit], int]:
        """The sets of `pilot` that each share a fit, the kind of fit, and the fewest points that it needs."""
        line: np.ndarray | None = pilot.branch
        torn = bool(pilot.contested.any())
        if self.dimensions > 1:  # Here branches are not told apart.
            line = None if torn else lines(self._coordinates(pilot.points))
        if line is None:
            return ~pilot.contested[None], partial(radial, local=torn), FEWEST * self.dimensions
        return line == np.unique(line)[:, None], spline, FEWEST

    def fitted(self, edges: Float[np.ndarray, " n+1"], seeds: Seed, suited: Bool[np.ndarray, " m"]) -> "Predictor":
        """With a fit for each branch or line, from the `seeds` of those pilot points that are `suited` to `edges`."""
        assert self.solved is not None
        points, (groups, fit, fewest) = self._coordinates(self.solved.points), self._groups(self.solved)
        fits, fit_of = list[Fit](), np.full(len(points), -1)
        for own in groups:
            if len(rows := np.flatnonzero(own & suited)) < fewest:
                continue
            with suppress(ValueError):  # Scattered points may lie on a curve.
                fits.append(best(fit, points[rows], _values(take(seeds, rows))))
                fit_of[own] = len(fits) - 1
        return self._replace(edges=edges, fits=tuple(fits), fit_of=fit_of)

    def _between(self, points: Points) -> Seed:
        """The nearest answer, moved along the secant to those of its neighbours that share its mesh and its branch.

        It serves where a kink moves with the parameters, so that no smooth function passes through many answers.
        """
        assert self.solved is not None
        pilot, near = self.solved, self.nearest(points, 2 * self.dimensions)
        own, others, known = near[:, :1], near[:, 1:], self._coordinates(pilot.points)
        alike = np.all(pilot.seeds.edges[others] == pilot.seeds.edges[own], axis=2)
        alike &= ~pilot.contested[own] & ~pilot.contested[others]
        weights = secant((known[others] - known[own]) * alike[..., None], self._coordinates(points) - known[own[:, 0]])

        def along(values: np.ndarray) -> np.ndarray:
            return values[own[:, 0]] + np.einsum(
                "nj,nj...->n...", weights.astype(values.dtype), values[others] - values[own]
            )

        seeds = jax.tree.map(along, pilot.seeds._replace(duration=np.log(pilot.seeds.duration)))
        return seeds._replace(duration=np.exp(seeds.duration), close=weights.any(axis=1))

    def _starts(self, family: Family, points: Points) -> tuple[Int[np.ndarray, " s"], Seed, Bool[np.ndarray, " s"]]:
        """Which point each start is for, its seed, and whether to perturb it. Each point's first start leads."""
        assert self.solved is not None
        others = RING if self.dimensions > 1 else NEIGHBOURS
        near = self.nearest(points, others if self.solved.contested.any() else 1)
        contested, fit = self.solved.contested[near[:, 0]], self.fit_of[near] if self.fits else 0 * near - 1
        repeated = np.tril(fit[:, :, None] == fit[:, None], -1).any(axis=2) & (fit >= 0)
        turn, rows = np.nonzero(((np.arange(near.shape[1]) == 0) | contested[:, None] & ~repeated).T)
        seeds = take(self.solved.seeds, near[rows, turn])
        if not is_smooth(family) and 0 < self.dimensions <= _COVERED:
            seeds = seeds._replace(close=np.zeros(len(rows), bool))
            overwrite(seeds, slice(len(points)), self._between(points))
        for i, function in enumerate(self.fits):
            if (served := fit[rows, turn] == i).any():
                with suppress(np.linalg.LinAlgError):  # The pilot points nearby may lie on a line.
                    served = slice(None) if served.all() else served
                    near_by = take(seeds, served)
                    new = _with_values(near_by, self.edges, function(self._coordinates(points[rows[served]])))
                    overwrite(seeds, served, new if self.shared else moved(family, self.layout, new, near_by.edges))
        perturbed = contested[rows] | (self.dimensions > _COVERED)
        return rows, seeds._replace(curvature=seeds.curvature * ~perturbed), perturbed

    def _solve_from(self, family: Family, points: Points, seeds: Seed, perturbed: np.ndarray) -> Attempt:
        """Newton's method is slow to leave a saddle, so a start that does not soon converge is perturbed."""
        layout, model = self.layout, family.outline
        if layout.checks:
            return check_batch(family, layout, points, seeds, perturbed)
        if layout.solver.starts_unforced or layout.lanes.whole or model.free or not is_smooth(family):
            return solve_batch(family, layout, points, seeds, perturbed)[0]
        found = solve_batch(family, layout.hurried(_SOON), points, seeds, perturbed)[0]
        if len(rows := np.flatnonzero(unsettled(found.outcome.result))):
            overwrite(
                found, rows, solve_batch(family, layout, points[rows], seeds_of(family, layout, take(found, rows)))[0]
            )
        return found

    def solve(self, family: Family, points: Points) -> Attempt:
        """Starts each point from the nearest branch; where that is contested, from each one nearby, perturbed."""
        if self.answers is not None:
            nearest = self.nearest(points, 1)[:, 0]
            assert self.solved is not None
            batch, new = take(self.answers, nearest), np.any(self.solved.points[nearest] != points, axis=1)
            if new.any():
                overwrite(batch, new, self._replace(answers=None).solve(family, points[new]))
            return batch
        rows, seeds, perturbed = self._starts(family, points)
        found = self._solve_from(family, points[rows], seeds, perturbed)
        if len(rows) == len(points):
            return found
        batch, others = take(found, slice(len(points))), slice(len(points), None)
        keep_better(batch, rows[others], take(found, others), self.layout.solver.rtol)
        return batch
