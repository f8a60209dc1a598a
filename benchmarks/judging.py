"""Holds every method to the same accuracy, against an independent reference."""

import bisect
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import casadi_peers
import numpy as np

ACCURACY = 1e-6
MESHES = (6, 8, 9, 10, 12, 14, 16, 18, 20, 24, 28, 32, 36, 40, 48, 56, 64, 72, 80, 96, 112, 128)
CHECKED = 16  # Points at which each method's error is measured, where there is no closed form.


class Contender(NamedTuple):
    name: str
    run: Callable
    chosen: slice | np.ndarray  # Of the points.
    setup: float
    efforts: np.ndarray
    errors: np.ndarray
    timed: int  # How many points `run` solves.

    @property
    def failed(self):
        """The share of points with no answer, or one that misses the accuracy."""
        return 1 - np.mean(np.isfinite(self.efforts)) * (np.mean(self.errors <= ACCURACY) if len(self.errors) else 0)


class Judge:
    """The true effort at the minimum that a method found: a closed form, or IPOPT on a far finer mesh started there."""

    def __init__(self, workload, points):
        self.workload, self.points = workload, points
        if not workload.exact:
            self.fine = casadi_peers.Shooting(replace(workload, order=8), 128, "ipopt")
            self.solve = self.fine.solver(1e-11)

    def truth(self, point, path):
        return self.workload.exact(point) if self.workload.exact else float(self.solve(self.fine.pack(*path), point)[1])

    def enter(self, name, run, chosen, setup, efforts, paths):
        count, points = len(efforts), self.points[chosen]
        checked = range(count) if self.workload.exact else np.linspace(0, count - 1, CHECKED).astype(int)
        errors = [abs(efforts[i] / self.truth(points[i], paths[i]) - 1) for i in checked if np.isfinite(efforts[i])]
        return Contender(name, run, chosen, setup, efforts, np.array(errors), count)


def coarsest(judge, paths):
    """The fewest intervals with which a peer, started at the answer, is within the accuracy."""
    rows = np.linspace(0, len(paths) - 1, CHECKED).astype(int)
    truths = np.array([judge.truth(judge.points[i], paths[i]) for i in rows])

    def accurate(intervals):
        peer = casadi_peers.Shooting(judge.workload, intervals, "ipopt")
        solve = peer.solver(1e-9)
        efforts = np.array([float(solve(peer.pack(*paths[i]), judge.points[i])[1]) for i in rows])
        return np.sum(np.abs(efforts / truths - 1) <= ACCURACY) == np.isfinite(efforts).sum() > CHECKED / 2

    return MESHES[bisect.bisect_left(MESHES, True, hi=len(MESHES) - 1, key=accurate)]


def loosest(contender_at, tolerances):
    """The contender at the loosest of `tolerances` that fails at no more points than the tightest, give or take 2%."""
    found = [contender for tolerance in tolerances if (contender := contender_at(tolerance))]
    return [contender for contender in found if contender.failed <= found[-1].failed + 0.02][:1]
