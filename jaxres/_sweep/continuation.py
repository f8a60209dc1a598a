"""The one road of a sweep: predict each point from those that are solved, test it, and correct it if need be.

What the corrector cannot solve goes to a method's own iteration, and last to a whole `solve`, as an anchor does.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool

from .._numerics.arrays import take
from .._problem.solution import Outcome, distinct_efforts
from .anchors import whole_solve
from .answers import Answers, joined
from .grid import Points, positions
from .paths import Found, Paths
from .road import Road
from .space import farthest_first
from .table import Rows, Starts, Table, are_distinct

_NUMBERS = 2**22  # In the paths that are predicted at once.
_NEARER = 0.7  # A point that has failed is tried again from a path that is nearer by this factor.
_RELIABLE = 0.1  # A share of failures below which the corrector is trusted to reach farther.
LOWER = 2  # Tolerances by which a cost must be lower to belong to a better minimum.


class Continuation:
    """Solves `points` from a table, which it extends. The pilot doubts every start, and so keeps every path."""

    def __init__(self, road: Road, points: Points, table: Table | None, is_pilot: bool):
        self.road, self.points, self.is_pilot, self.table = road, points, is_pilot, table
        self.suspects_branches = is_pilot  # Whether rough neighbours are tried as other branches, with no proof of any.
        self.places, self.answers = road.space.places(points), road.no_answers(len(points))
        self.row_of = np.full(len(points), -1)  # In the table, for each point's least minimum.
        self.waiting, self.failed_from = np.zeros(0, int), np.full(len(points), np.inf)  # The distance of the last try.
        self.radius = np.inf  # From which the corrector is trusted to reach a point.

    def inherit(self, points: Points, answers: Answers) -> Rows:
        """Takes the pilot's `answers` at those of its `points` that are here, and gives the other points.

        The pilot's neighbours were far apart. Shooting may still bring it a lower branch from a near one.
        """
        numbers = positions(self.points, points)
        known = np.flatnonzero(numbers >= 0)
        self.answers.replace(known, take(answers, numbers[known]))
        if self.table is not None and self.road.shooting is not None and len(known):
            least = np.flatnonzero(self.table.is_least)
            self.row_of[known] = np.append(least, -1)[positions(self.points[known], self.table.points[least])]
        return np.flatnonzero(numbers < 0)

    def extend(self, points: Rows, finishes: bool) -> None:
        """Finds minima at these points, and at those that wait. Unless it `finishes`, some may go on waiting.

        One new answer often leads to many others. So where the corrector fails, one point is solved the slow way; and
        if that does not help, twice as many.
        """
        self.waiting, count = np.sort(np.append(self.waiting, points)), 1
        while len(self.waiting):
            if self._advance(finishes):
                count = 1 if finishes else count
                continue
            failed = self.waiting[np.isfinite(self.failed_from[self.waiting]) | (self.table is None)]
            if not len(failed) or (count > 1 and not finishes):
                return
            chosen = failed[farthest_first(self.places[failed], count)]
            self.waiting, count = np.setdiff1d(self.waiting, chosen), 2 * count
            self._solve_slowly(chosen)

    def _advance(self, finishes: bool) -> bool:
        """Tries the waiting points that are within the `radius` of a known path. True if most of those succeed."""
        if (table := self.table) is None:
            return False
        places = self.places[self.waiting]
        nearest = table.nearest_rows(places)
        distances = np.linalg.norm(places - table.places[nearest], axis=1)
        untried = distances < _NEARER * self.failed_from[self.waiting]
        radius = max(self.radius, distances[untried].min(initial=np.inf) / _NEARER) if finishes else self.radius
        if not (ready := untried & (distances <= radius)).any():
            return False
        points, distances = self.waiting[ready], distances[ready]
        starts = table.starts(nearest[ready], self.suspects_branches, radius)
        rows = self._try(starts._replace(point=points[starts.point], doubtful=starts.doubtful | self.is_pilot))
        if self.road.shooting is not None:
            rows = np.append(rows, self._approach_from_all_sides(points[~self._is_answered(points)]))
        if self.table is not None and (self.is_pilot or self.road.shooting is not None):
            self.offer(rows[np.isfinite(self.table.gaps[rows])])
        failed = ~self._is_answered(points)
        self.failed_from[points[failed]] = distances[failed]
        self.waiting = np.delete(self.waiting, np.flatnonzero(ready)[~failed])
        if failed.mean() > 1 / 2:
            self.radius = float(np.median(distances[failed])) / 2
        elif failed.mean() < _RELIABLE:
            self.radius = min(radius, distances.max()) / _NEARER if np.isfinite(radius) else radius
        return bool(failed.mean() <= 1 / 2)

    @property
    def _rows(self) -> int:
        return 0 if self.table is None else len(self.table.places)

    def _batches(self, rows: Rows) -> list[Rows]:
        assert self.table is not None
        return np.array_split(rows, min(-(-len(rows) * self.table.paths.values.shape[1] // _NUMBERS), len(rows)))

    def _try(self, starts: Starts) -> Rows:
        """Gives the new rows of the table that are the least at their points."""
        table, known = self.table, self._rows
        assert table is not None
        for batch in self._batches(np.argsort(starts.source, kind="stable")):
            points, sources, reach, doubtful = take(starts, batch)
            predicted = table.predicted(self.places[points], sources, reach)
            self._record(points, found := self.road.corrector.correct(self.points[points], predicted, doubtful))
            if self.road.shooting is not None:
                lost = ~(found.answers.has_minimum | found.answers.is_settled)
                self._approach(points[lost], sources[lost])
        return self.row_of[self.row_of >= known]

    def _is_answered(self, points: Rows) -> Bool[np.ndarray, " n"]:
        return (self.answers.has_minimum | self.answers.is_settled)[points]

    def _approach(self, points: Rows, sources: Rows) -> Rows:
        """Follows the branch of each of these rows to its point, by shooting. Gives rows as `_try` does."""
        table, known, shooting = self.table, self._rows, self.road.shooting
        assert table is not None and shooting is not None
        if len(points):
            distances = np.linalg.norm(self.places[points] - table.places[sources], axis=1)
            starts = take((table.points, table.paths), sources)
            self._record(points, shooting.approach(self.points[points], *starts, distances))
        return self.row_of[self.row_of >= known]

    def _approach_from_all_sides(self, points: Rows) -> Rows:
        """The branch of the prediction may have become a saddle, which some neighbour has left."""
        if self.table is None or not len(points):
            return points
        numbers, sources = self.table.neighbours(self.places[points])
        return self._approach(points[numbers], sources)

    def challenge(self, points: Rows, rivals: list[tuple[int, Outcome]]) -> None:
        """Tries at each of `points` the `rivals`: minima that are not the least at the points with those numbers."""
        own, sources = (part.ravel() for part in np.meshgrid(points, np.arange(len(rivals))))
        numbers, outcomes = zip(*rivals, strict=True)
        starts, known = take(self.road.sampled(self.points[list(numbers)], outcomes), sources), self._rows
        self._record(own, self.road.corrector.correct(self.points[own], starts, np.ones(len(own), bool)))
        self.offer(self.row_of[self.row_of >= known])

    def offer(self, rows: Rows) -> None:
        """Tries the minima of these rows at neighbours on other branches, and goes on from any that they improve."""
        while len(rows) and self.table is not None:
            others, reach, _ = self.table.disputes(rows, suspects_branches=True)
            point_of = np.full(self._rows, -1)
            point_of[self.row_of[self.row_of >= 0]] = np.flatnonzero(self.row_of >= 0)
            source, place = np.nonzero((others != rows[:, None]) & (point_of[others] >= 0))
            points, sources = point_of[others[source, place]], rows[source]
            if self.road.shooting is not None:
                rows = self._approach(*np.unique([points, sources], axis=1))
            elif len(points):
                points, first = np.unique(points, return_index=True)
                rows = self._try(Starts(points, sources[first], reach[source[first]], np.ones(len(points), bool)))
            else:
                return

    def _record(self, points: Rows, found: Found) -> None:
        """Keeps the least minimum at each point, and adds to the table. The `points` may repeat."""
        left = np.arange(len(points))
        while len(left):
            turn = left[np.unique(points[left], return_index=True)[1]]
            self._record_once(points[turn], found, turn)
            left = np.setdiff1d(left, turn, assume_unique=True)

    def _record_once(self, points: Rows, found: Found, turn: Rows) -> None:
        old, new = take(self.answers, points), take(found.answers, turn)
        margin = LOWER * self.road.iterating.solver.rtol * old.size
        wins, loses = (new.cost < old.cost - margin) | ~old.has_minimum, new.cost > old.cost + margin
        self.answers.steps[points[~wins]] += new.steps[~wins]
        self.answers.replace(points[wins], take(new, wins))
        if (news := new.has_minimum & found.is_news[turn] & (wins | loses)).any():
            self._add(points[news], take(found.paths, turn[news]), wins[news])

    def _add(self, points: Rows, paths: Paths, wins: Bool[np.ndarray, " n"], shared: Any = True) -> None:
        """A minimum that is not the least is worth keeping only if it is another, and the pilot keeps only its gap."""
        new, rivals = self.road.table(self.points[points], paths, self.is_pilot), self.row_of[points]
        new.meshes[~np.broadcast_to(shared, len(points))], new.is_least[:], kept = np.nan, wins, wins
        if self.table is not None:
            distances = np.linalg.norm(new.signatures - self.table.signatures[rivals], axis=1)
            differs = (rivals >= 0) & are_distinct(distances, new.signatures)
            new.gaps[differs] = distances[differs]
            self.table.gaps[rivals[differs]] = np.minimum(self.table.gaps[rivals[differs]], distances[differs])
            self.table.is_least[rivals[wins & (rivals >= 0)]] = False
            kept = wins | differs & (not self.is_pilot)
        self.row_of[points[wins]] = (self._rows + np.cumsum(kept) - 1)[wins]
        self.table = joined([*[self.table] * (self.table is not None), take(new, kept)])

    def _settle(self, points: Rows, starts: Paths | None) -> None:
        """By the method's own iteration from `starts`, and else by whole solves."""
        road, answers = self.road, self.answers
        if starts is not None and len(points):
            found = road.iterating._replace(keeps_paths=True).correct(
                self.points[points], starts, np.ones(len(points), bool)
            )
            answers.replace(points, found.answers)
        left = points[~answers.is_settled[points]]
        for point in left:
            answers.replace([point], whole_solve(road.family, road.request, self.points[point]).answers)

    def _solve_slowly(self, points: Rows) -> None:
        table = self.table
        starts = None if table is None else self.road.whole_paths(table, table.nearest_rows(self.places[points]))
        self._settle(points, starts)
        self.spread(points)

    def spread(self, points: Rows) -> None:
        """Adopts the outcomes at these points, and offers them to their neighbours."""
        known = self._rows
        self.adopt(points)
        self.offer(np.arange(known, self._rows))

    def adopt(self, points: Rows) -> None:
        """Adds the outcomes at these points to the table."""
        if not len(points := points[self.answers.has_minimum[points]]):
            return
        paths = self.road.sampled(self.points[points], self.answers.path[points])
        found = self.road.corrector.correct(self.points[points], paths, np.zeros(len(points), bool))
        is_dearer = found.answers.cost > self.answers.cost[points] + distinct_efforts() * self.answers.size[points]
        shared = found.answers.has_minimum & ~is_dearer
        paths.values[shared], paths.edges[shared] = take(found.paths, shared)
        self.answers.replace(points[shared], take(found.answers, shared))
        self._add(points, paths, np.ones(len(points), bool), shared)
