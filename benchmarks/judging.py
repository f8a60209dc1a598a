"""Holds every method to the same accuracy, against an independent reference, and tunes the peers to it.

None of this is timed, and all of it is cached between runs.
"""

import bisect
import hashlib
import pickle
from dataclasses import replace
from functools import cached_property, wraps

import casadi as ca
import numpy as np
import whole_call
from casadi_peers import CACHE, Shooting
from scipy.integrate import solve_ivp

ACCURACY = 1e-6
DISTINCT = 1e-4  # Efforts that differ by more are different minima.
MESHES = (6, 8, 9, 10, 12, 14, 16, 18, 20, 24, 28, 32, 36, 40, 48, 56, 64, 72, 80, 96, 112, 128, 160, 192, 256)
# A flat valley in τ, and the bias of a barrier, each need a tighter tolerance for the same accuracy.
TOLERANCES = {"plain": (1e-3, 1e-4, 1e-5, 1e-6, 1e-7), "free": (1e-5, 1e-6, 1e-7), "inequality": (1e-8, 1e-9)}
BARRIERS = (0.1, 10)  # The low one suits a dense grid, on which the active set seldom changes.
STRETCH = 16  # The most points in one stretch of a peer's sample.


def cached(method):
    """Keeps the results of a method of `Judge` in its folder."""

    @wraps(method)
    def lookup(self, *arguments):
        file = self.folder / "-".join(map(str, (method.__name__, *arguments)))
        if not file.exists():
            file.write_bytes(pickle.dumps(method(self, *arguments)))
        return pickle.loads(file.read_bytes())

    return lookup


def settled(peer, path, point):
    """The solution near `path`, and its effort, to the tightest tolerance that a nearly flat valley allows."""
    tightest = (1e-11,) if peer.workload.inequality else ()  # The barrier of each node adds to the effort.
    for tolerance in (*tightest, 1e-9, 1e-8, 1e-7):
        solution, effort = peer.solve(peer.pack(*path), point, tolerance)
        if np.isfinite(effort):
            break
    return solution, effort


def fingerprint(workload):
    x, p = ca.SX.sym("x", len(workload.start([1, 1]))), ca.SX.sym("p", len(workload.ranges))
    statement = [workload.drift(x, p, ca), workload.push(x, p, ca), workload.terminal(x, p), workload.start(p)]
    statement += [workload.duration(p), workload.inequality and workload.inequality(x, p)]
    statement += [value for value in vars(workload).values() if not callable(value)]
    return hashlib.sha256(repr([statement, ACCURACY, ca.__version__]).encode()).hexdigest()[:8]


class Judge:
    """Checks a method near each of some probes, which are spread over the workload's ranges.

    The truth is a closed form, or else IPOPT on a far finer mesh. That is started both at the minimum that a peer
    reaches by following its own answers, and at that of a plain `solve`.
    """

    def __init__(self, workload):
        self.workload, self.folder = workload, CACHE / f"{workload.name}-{fingerprint(workload)}"
        self.folder.mkdir(parents=True, exist_ok=True)
        # A lattice of shares of the way along a line and across the lines. A free τ has more, as each gives one point.
        count = 32 if workload.free else 16
        self.along, self.across = np.array([np.arange(count), (-1 - 5 * np.arange(count)) % count]) / (count - 1)
        self.probes = [self.point(*shares) for shares in zip(self.along, self.across, strict=True)]

    def point(self, along, across):
        spans = zip(self.workload.ranges.values(), (1 - along, across), strict=False)
        return np.array([low + share * (high - low) for (low, high), share in spans])

    @cached_property
    def fine(self):
        """Where an inequality becomes active the order drops, so that needs more intervals."""
        order, intervals = (5, 512) if self.workload.inequality else (8, 128)
        peer = Shooting(replace(self.workload, order=order), intervals, "IPOPT")
        peer.compile()
        return peer

    def refined(self, path, point):
        solution, effort = settled(self.fine, path, point)
        return effort, self.fine.unpack(solution, point)

    def exact_path(self, point):
        workload = self.workload

        def rate(t, x):
            return workload.drift(x, point, np) + np.dot(workload.exact_forcing(x, point), workload.push(x, point, np))

        def arrival(t, x):
            return workload.terminal(x, point)[0]

        arrival.terminal = True
        span, start = (0, 20 * workload.duration(point)), workload.start(point)
        found = solve_ivp(rate, span, start, "DOP853", events=arrival, dense_output=True, rtol=1e-9, atol=1e-9)
        states = found.sol(np.linspace(0, found.t[-1], 513))
        return found.t[-1], states.T, np.transpose(workload.exact_forcing(states, point))

    @cached
    def minima(self):
        """For each probe, the (effort, path) of the peers' own minimum, and then that of `solve` if it is another."""
        if self.workload.exact_forcing:
            return [[(self.workload.exact(point), self.exact_path(point))] for point in self.probes]
        peer, steps = Shooting(self.workload, 40, "IPOPT"), self.along
        peer.compile()
        head, minima = peer.solve(peer.cold_guess(self.point(0, 0)), self.point(0, 0), 1e-7)[0], []
        ours = whole_call.fresh(whole_call.jaxres_paths, self.workload.name, self.probes)
        for along, across, point, path in zip(self.along, self.across, self.probes, ours, strict=True):
            way = [self.point(0, share) for share in steps[steps <= across]]
            way += [self.point(share, across) for share in steps[steps <= along]]
            own = self.refined(peer.unpack(peer.follow(head, np.array(way), 1e-7)[0], point), point)
            other = self.refined(path, point) if path else own
            minima.append([own, other] if abs(other[0] / own[0] - 1) > ACCURACY / 10 else [own])
        return minima

    def sample(self, points):
        """Indices into `Workload.lines` of a stretch of neighbours at each probe. Its last point is the one checked.

        With a free τ, a peer that follows its own answers soon stops on a shelf in effort(τ), and stays there. So it
        takes only one step from each true solution.
        """
        lines, length, _ = self.workload.lines(points).shape
        steps = 1 if self.workload.free else int(np.clip(length // len(self.probes), 1, STRETCH))
        heads = np.minimum(np.round(self.along * (length - 1)), length - 1 - steps).astype(int)
        return np.round(self.across * (lines - 1)).astype(int)[:, None], heads[:, None] + np.arange(steps + 1)

    @cached
    def stretches(self, points):
        """A path from which to solve the first point of each stretch, and the points of each."""
        chosen = self.workload.lines(points)[self.sample(points)]
        if self.workload.exact_forcing:
            return [self.exact_path(stretch[0]) for stretch in chosen], chosen
        return [found[0][1] for found in self.minima()], chosen

    @cached
    def truths(self, points):
        """The effort of each known minimum at each checked point."""
        ends = self.stretches(points)[1][:, -1]
        known = [[self.workload.exact(end)] if self.workload.exact else [] for end in ends]
        if not self.workload.exact_forcing:
            for efforts, found, end in zip(known, self.minima(), ends, strict=True):
                efforts += [self.refined(path, end)[0] for _, path in found]
        return known

    def errors(self, points, efforts):
        """Of efforts at the checked points: how far each is from the nearest true minimum, and above the least."""
        gaps = [effort / np.array(truths) - 1 for effort, truths in zip(efforts, self.truths(points), strict=True)]
        return np.array([[np.fmin.reduce(np.abs(gap)), np.fmax.reduce(gap)] for gap in gaps]).T

    def verdict(self, points, efforts):
        """Of efforts in the shape of `Workload.lines`, which are masked where a method did not try."""
        lines, places = self.sample(points)
        errors, excess = self.errors(points, np.ma.filled(efforts[lines[:, 0], places[:, -1]], np.nan))
        return {
            "failed": np.isnan(np.ma.compressed(efforts)).mean(),
            "missed": np.mean(~(errors <= ACCURACY)),
            "not least": np.mean(excess > DISTINCT),
        }

    @cached
    def intervals(self):
        """The fewest with which a peer, started at the answer, is within the accuracy wherever it converges."""
        minima = self.minima()[:: len(self.probes) // 16]

        def accurate(intervals):
            peer, solved = Shooting(self.workload, intervals, "IPOPT"), 0
            for point, ((truth, path), *_) in zip(self.probes[:: len(self.probes) // 16], minima, strict=True):
                error = abs(settled(peer, path, point)[1] / truth - 1)
                if error > ACCURACY:
                    return False
                solved += np.isfinite(error)
            return solved > len(minima) / 2

        meshes = [intervals for intervals in MESHES if intervals >= self.workload.fewest]
        return meshes[bisect.bisect_left(meshes, True, hi=len(meshes) - 1, key=accurate)]

    @cached
    def tuning(self, solver, points):
        """The loosest tolerance that misses no more points than any other, give or take one in 20.

        With an inequality, Fatrop takes the faster of two barriers. IPOPT is given its multipliers, and needs only one.
        """

        def tuned(barrier):
            peer, trials = Shooting(self.workload, self.intervals(), solver, barrier), []
            peer.compile()
            for tolerance in TOLERANCES[kind]:
                efforts, seconds = whole_call.stretches(peer, tolerance, *self.stretches(points), seconds=0)
                wrong = ~(self.errors(points, efforts[:, -1])[0] <= ACCURACY)
                missed = np.mean(wrong & np.isfinite(seconds))  # A tighter tolerance does not cure a hang.
                settings = {"intervals": self.intervals(), "tolerance": tolerance, "barrier": barrier}
                trials.append((missed, np.nanmean(seconds), settings))
                if missed == 0:
                    break
            return next(trial for trial in trials if trial[0] <= min(missed for missed, *_ in trials) + 1 / 20)

        kind = "inequality" if self.workload.inequality else "free" if self.workload.free else "plain"
        barriers = BARRIERS if kind == "inequality" and solver == "Fatrop" else BARRIERS[:1]
        return min(map(tuned, barriers), key=lambda trial: trial[1])[2]
