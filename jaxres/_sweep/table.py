"""The paths that are known so far, and the starts that they predict for other points.

Neighbours may lie on different branches of minima, and no polynomial passes through both. Their signatures tell them
apart. Where branches meet, a point gets a start from each, and keeps the least of its minima.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._numerics.arrays import take
from .._numerics.driver import running
from .grid import Points
from .interpolation import Fits, Interpolator, highest_degree, neighbours_for
from .paths import Paths
from .space import Places, nearest

Rows = Int[np.ndarray, " n"]
# That one point is tried from. On a map, no more than three meet, except by chance.
_MOST_BRANCHES = 3
# Of how much neighbours differ: what a plane may leave unexplained. A jump between branches leaves about half.
_ROUGH = 0.25
_SAME = 1e-2  # Of its size. Signatures that differ by less are of one path.
_RING = 4  # Neighbours for each parameter, which on a grid of one or two surround a point.


class Starts(NamedTuple):
    """Each is for one point, from one row of the table. A point's first is from its nearest neighbour."""

    point: Rows
    source: Rows
    reach: Float[np.ndarray, " n"]  # Rows whose signatures are farther from the source's are on other branches.
    doubtful: Bool[np.ndarray, " n"]  # It may lead to a saddle.


class Branches(NamedTuple):
    sources: Int[np.ndarray, "turns cells"]  # Rows, and after the last of a cell's, −1.
    reach: Float[np.ndarray, " cells"]  # As in `Starts`.
    doubtful: Bool[np.ndarray, " cells"]


class Disputes(NamedTuple):
    """Whether the neighbours of some rows lie on other branches."""

    others: Int[np.ndarray, "n k"]  # Those that may, and in the other places the row itself.
    reach: Float[np.ndarray, " n"]  # As in `Starts`.
    is_rough: Bool[np.ndarray, " n"]  # No plane passes near them, as at a crossing of branches or a bifurcation.


class Table(NamedTuple):
    points: Points
    places: Places
    paths: Paths
    signatures: Float[np.ndarray, "n m"]
    meshes: Float[np.ndarray, " n"]  # Paths can be interpolated only if these labels are equal. NaN is for none.
    gaps: Float[np.ndarray, " n"]  # From its signature to that of another minimum at its place, or infinity.
    is_least: Bool[np.ndarray, " n"]
    is_coarse: Bool[np.ndarray, " n"]  # It is one of the pilot's, which cover the whole sweep evenly.

    def _ring(self, rows: Rows, among: Bool[np.ndarray, " n"], times: int = 1) -> Int[np.ndarray, "n ring"]:
        """Enough of the nearest to surround each of `rows`."""
        return self._ring_about(self.places[rows], among, times)

    def _ring_about(self, places: Places, among: Bool[np.ndarray, " n"], times: int = 1) -> Int[np.ndarray, "n ring"]:
        others = np.flatnonzero(among)
        return others[nearest(self.places[others], places, times * _RING * self.places.shape[1] + 1)]

    def _distances(self, rows: Rows, others: Int[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        return np.linalg.norm(self.signatures[others] - self.signatures[rows, None], axis=2)

    def _is_rough(self, rows: Rows, ring: np.ndarray) -> Bool[np.ndarray, " n"]:
        changes = self.signatures[ring] - self.signatures[rows, None]
        planes = Fits.through(self.places[ring] - self.places[rows, None], np.ones(ring.shape, bool), 1)
        spread = np.linalg.norm(changes, axis=2).max(axis=1)
        unexplained = planes.residuals(changes).max(axis=1) > _ROUGH * spread
        too_few = ring.shape[1] <= _RING * self.places.shape[1]
        return (unexplained | too_few) & are_distinct(spread, self.signatures[rows])

    def disputes(self, rows: Rows, suspects_branches: bool) -> Disputes:
        """Unless it `suspects_branches`, roughness counts only near a point that is known to have two minima."""
        ring = self._ring(rows, self.is_least)
        rough, distances = self._is_rough(rows, ring), self._distances(rows, ring)
        coarse = ring if self.is_coarse.all() else self._ring(rows, self.is_least & self.is_coarse)
        known = np.minimum(self.gaps[ring].min(axis=1), self.gaps[coarse].min(axis=1)) / 2
        reach = np.where(rough, np.minimum(known, distances.max(axis=1) / 2), known)
        apart = np.hstack([distances > reach[:, None], self._distances(rows, coarse) > known[:, None]])
        apart &= np.isfinite(known)[:, None] | suspects_branches
        if coarse is not ring and rough.any():  # Close up, the drift along a flat valley would pass for roughness.
            rough[rough] = self._is_rough(rows[rough], coarse[rough])
        return Disputes(np.where(apart, np.hstack([ring, coarse]), rows[:, None]), reach, rough)

    def around(self, places: Places) -> "Table":
        """A copy of those rows from which these places are predicted."""
        cells = np.unique(self.nearest_rows(places))
        return take(self, np.unique(self._ring(cells, np.ones(len(self.places), bool), 2)))

    def nearest_rows(self, places: Places) -> Rows:
        least = np.flatnonzero(self.is_least)
        return least[nearest(self.places[least], places, 1)[:, 0]]

    def neighbours(self, places: Places) -> tuple[Rows, Rows]:
        """Pairs of a place's number and a row: those that surround it closely, and those of the pilot that do."""
        rings = (
            self._ring_about(places, among & self.is_least)
            for among in (self.is_least, self.is_coarse)
            if (among & self.is_least).any()
        )
        rows = np.hstack(list(rings))
        pairs = np.unique(np.column_stack([np.arange(len(places)).repeat(rows.shape[1]), rows.ravel()]), axis=0)
        return pairs[:, 0], pairs[:, 1]

    def branches(self, cells: Rows, suspects_branches: bool, radius: float) -> Branches:
        """For the places that are nearest to each of these rows: that row, and one on each other branch in `radius`."""
        others, reach, rough = self.disputes(cells, suspects_branches)
        near = np.linalg.norm(self.places[others] - self.places[cells, None], axis=2) <= radius
        untried = (others != cells[:, None]) & near
        doubtful, sources = rough & ~untried.any(axis=1), np.full((_MOST_BRANCHES, len(cells)), -1)
        sources[0] = cells
        for turn in range(1, _MOST_BRANCHES):
            if not untried.any():
                break
            # The most unlike comes first. One between two branches, as where they merge, would stand in for neither.
            chosen = others[np.arange(len(cells)), np.argmax(untried * self._distances(cells, others), axis=1)]
            sources[turn] = np.where(untried.any(axis=1), self._nearest_like(cells, chosen, reach), -1)
            untried &= self._distances(chosen, others) > reach[:, None]
        return Branches(sources, reach, doubtful)

    def starts(self, nearest_rows: Rows, suspects_branches: bool, radius: float) -> Starts:
        """On the `branches` of each point, given the row that is nearest to it."""
        cells, cell_of = np.unique(nearest_rows, return_inverse=True)
        sources, reach, doubtful = self.branches(cells, suspects_branches, radius)
        turn, point = np.nonzero(sources[:, cell_of] >= 0)
        cell = cell_of[point]
        return Starts(point, sources[turn, cell], reach[cell], doubtful[cell])

    def _nearest_like(self, rows: Rows, models: Rows, reach: np.ndarray) -> Rows:
        """The nearest to each of `rows` on the branch of its model, even where that branch is not the least."""
        ring = np.column_stack([self._ring(rows, np.ones(len(self.places), bool), 2), models])
        alike = (self._distances(models, ring) <= reach[:, None]) & (self._distances(rows, ring) > reach[:, None])
        return np.where(alike.any(axis=1), ring[np.arange(len(rows)), np.argmax(alike, axis=1)], models)

    def _stencils(self, centres: Rows, reach: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The `count` nearest rows on the branch and the mesh of each centre, and which of those places are filled."""
        near = nearest(self.places, self.places[centres], 2 * count + 1)
        reach = np.minimum(reach, self.gaps[near].min(axis=1) / 2)
        used = (self._distances(centres, near) <= reach[:, None]) & (self.meshes[near] == self.meshes[centres, None])
        used &= np.any(self.places[near] != self.places[centres, None], axis=2)
        order = np.argsort(~used, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(near, order, axis=1), np.take_along_axis(used, order, axis=1)

    def _is_curved(self, centres: Rows, stencils: np.ndarray, used: np.ndarray, curved: Fits) -> Bool[np.ndarray, " n"]:
        """Whether the polynomial predicts each centre's nearest neighbours better than a plane does."""
        few = np.s_[:, : neighbours_for(1, self.places.shape[1])]
        changes = (self.signatures[stencils] - self.signatures[centres, None]) * used[..., None]
        flat = Fits.through(self.places[stencils[few]] - self.places[centres, None], used[few], 1)
        return np.median(curved.errors(changes)[few], axis=1) < np.median(flat.errors(changes[few]), axis=1)

    def predictor(self, sources: Rows, reach: np.ndarray) -> tuple[Interpolator, Rows]:
        """On the branch and the mesh of each of `sources`; and the number that each has among its centres."""
        centres, centre_of = np.unique(sources, return_inverse=True)
        least_reach, k = np.full(len(centres), np.inf), self.places.shape[1]
        np.minimum.at(least_reach, centre_of, reach)
        degree, ring = highest_degree(k), np.s_[:, : _RING * k]
        stencils, used = self._stencils(centres, least_reach, max(neighbours_for(degree, k), _RING * k))
        offsets = self.places[stencils] - self.places[centres, None]
        fits = Fits.through(offsets, used, degree)
        return Interpolator(
            values=self.paths.values,
            stencils=np.column_stack([centres, stencils]),
            places=self.places[centres],
            offsets=offsets[ring],
            used=used[ring],
            radius=fits.radius,
            operators=np.ascontiguousarray(fits.operators.mT),
            is_curved=self._is_curved(centres, stencils, used, fits) & (degree > 1),
        ), centre_of

    def predicted(self, places: Places, sources: Rows, reach: np.ndarray) -> Paths:
        predictor, centres = self.predictor(sources, reach)
        with running(host=True):
            return Paths(predictor.at(centres, places), self.paths.edges[sources])


def are_distinct(distances: np.ndarray, signatures: np.ndarray) -> Bool[np.ndarray, " n"]:
    return distances > _SAME * np.linalg.norm(signatures, axis=1)
