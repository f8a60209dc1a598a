"""The corrector: tests predicted paths, and takes Newton steps on those that fail. Here the lanes come first."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._methods.collocation.method import Collocation
from ..._methods.collocation.radau import STAGES
from ..._methods.interface import Solver
from ..._numerics.arrays import take
from ..._numerics.driver import running, to_host
from ..._problem.model import Model
from ..._problem.results import RESULTS, first
from ..._problem.solution import Outcome
from ..._problem.structure import has_hessians
from ..answers import Answers, objects
from ..devices import lanes_for, on_accelerator
from ..family import Family
from ..grid import Points
from ..paths import Found, Layout, Paths, stacked
from .outcome import outcomes_of, paths_of
from .programs import run_compiled, run_on_host
from .step import Controls, Step, newton_step
from .stretch import stretched
from .verdict import Verdict, examine

_LARGEST = 12  # States plus inputs. Past this, BLAS on one problem's matrices beats arithmetic across the lanes.
# Segments, summed over the points, from which compiling repays itself on a CPU: for the test, and for the step.
_REPAYS = 300_000, 60_000
_FEWEST_LANES = 8, 16  # On a CPU, for the test and for the step, whose loop over segments has a cost for each call.
_STEPS = 3  # That a point usually takes, if it takes any.
_MOST_STEPS = 40  # Enough for a free τ to cross a few shelves.
_PATIENCE, _PROGRESS = 10, 0.9  # Steps in a row that may fail to cut the least error by this factor.
# An error from which Newton's method seldom converges without a line search. Going on costs the escape map 70% more.
_HOPELESS = 5
# Newton's linear step makes a smaller stretch well enough. With no larger ones, the isotonic map takes 50% more steps.
_SLIGHT_STRETCH = 1e-3
_AGREE = 0.25  # Of an error, or of its tolerance. The estimate itself is no better than that.


def serves(model: Model) -> bool:
    """Whether the corrector has the equations of such a problem. It leaves out those that need special meshes."""
    if model.weightless or (model.breaks and (model.free or model.field.state_limits.any())):
        return False
    return model.x0.size + model.field.inputs <= _LARGEST and has_hessians(model)


class Newton(NamedTuple):
    family: Family
    solver: Solver
    stiff: bool
    keeps_paths: bool = True
    # The programs that are compiled, each with its number of segments. Any other runs in NumPy.
    compiled: tuple[tuple[Callable, int], ...] = ()

    @property
    def layout(self) -> Layout:
        return Layout.whole(self.family.outline)

    def compiling(self, segments: int, points: int, stepping: float) -> "Newton":
        """With the programs that so many `points` repay, if this share of them is `stepping`."""
        work = points * segments * np.array([1 + stepping, _STEPS * stepping])
        repaid = (work >= _REPAYS) | (work[1] >= _REPAYS[1]) | on_accelerator()
        programs: tuple[Callable, ...] = examine, newton_step
        return self._replace(compiled=tuple((program, segments) for program in compress(programs, repaid)))

    def suited_to(self, points: Points, paths: Paths) -> "Newton":
        """With the cheaper estimate of the error, unless at any of these paths that strays from the exact one."""
        cheap, exact = (self._replace(stiff=stiff).examine(points, paths).estimate.excess for stiff in (False, True))
        return self._replace(stiff=not np.allclose(cheap, exact, _AGREE, _AGREE))

    def warm_ups(self, points: Points, paths: Paths) -> list[Callable[[], Any]]:
        """Calls that compile the programs, for threads that would otherwise wait."""
        calls: dict[Callable, Callable] = {
            newton_step: partial(self.step, points, paths, Controls.first(len(points))),
            examine: partial(self.examine, points, paths),
        }
        return [call for program, call in calls.items() if program in dict(self.compiled)]

    def _run(self, program: Callable, options: tuple, numbers: int, points: Points, paths: Paths, *rows: Any) -> Any:
        """`program` on each path, for which it works in about so many `numbers`."""
        if (program, paths.edges.shape[1] - 1) not in self.compiled:
            return run_on_host(program, options, self.family, (points, paths, *rows), numbers)
        lanes = lanes_for(numbers, fewest=_FEWEST_LANES[program is newton_step])
        return run_compiled(program, options, self.family, (points, paths, *rows), lanes)

    def examine(self, points: Points, paths: Paths, is_flat: Any = False) -> Verdict:
        d, n = self.layout.states, paths.edges.shape[1] - 1
        numbers = n * (2 * STAGES * d) ** 2 if self.stiff else 12 * paths.values.shape[1]
        return self._run(
            examine, (self.solver, self.stiff), numbers, points, paths, np.broadcast_to(is_flat, len(points))
        )

    def step(self, points: Points, paths: Paths, controls: Controls) -> Step:
        numbers = (paths.edges.shape[1] - 1) * (STAGES * (self.layout.states + self.layout.inputs)) ** 2
        return self._run(newton_step, (self.solver,), numbers, points, paths, controls)

    def aligned(self, points: Points, edges: np.ndarray) -> np.ndarray:
        """With an edge on each of that point's own jumps."""
        if not self.family.outline.breaks:
            return edges
        with running(host=True):
            models = map(to_host(self.family), points)
            return np.array([model.aligned(own, model.duration) for model, own in zip(models, edges, strict=True)])

    def correct(self, points: Points, starts: Paths, doubtful: Bool[np.ndarray, " n"]) -> Found:
        """On the starts' own meshes. One that is `doubtful` must take a step, whose pivots prove it a minimum."""
        work = _Correction(self, points, Paths(np.array(starts.values), self.aligned(points, starts.edges)))
        answers, paths = work.answers, work.paths
        work.test(np.flatnonzero(~doubtful))
        stepped = ~answers.has_minimum & ~answers.is_settled
        rows = np.flatnonzero(stepped)
        for _ in range(_MOST_STEPS):
            rows = work.advance(rows, doubtful[rows]) if len(rows) else rows
        answers.steps[~stepped] = 1
        kept = np.flatnonzero(answers.has_minimum & (self.keeps_paths | ~answers.is_settled))
        answers.path[kept] = objects(map(Paths, paths.values[kept], paths.edges[kept]))
        return Found(answers, paths, stepped)

    def outcomes(self, points: Points, answers: Answers) -> Outcome:
        """For answers whose paths are its own, and all on as many segments."""
        paths = stacked(answers.path)
        found = self._run(paths_of, (self.solver,), 12 * paths.values.shape[1], points, paths)
        return outcomes_of(self.family, points, found, answers)


class _Correction:
    """Newton's method on many paths, which it changes in place."""

    def __init__(self, newton: Newton, points: Points, paths: Paths):
        self.newton, self.points, self.paths, count = newton, points, paths, len(points)
        self.answers, self.controls = Answers.none(newton.family.outline, count), Controls.first(count)
        self.least, self.waited = np.full(count, np.inf), np.zeros(count)  # The least error, and the steps since.

    def test(self, rows: np.ndarray, is_flat: Any = False) -> None:
        if len(rows):
            wanted = slice(None) if len(rows) == len(self.points) else rows  # A slice copies nothing.
            self.answers.replace(rows, _answers(self.newton.examine(*take((self.points, self.paths), wanted), is_flat)))

    def advance(self, rows: np.ndarray, doubtful: np.ndarray) -> np.ndarray:
        """Takes a step at each of `rows`, and gives those that are to go on."""
        old = take(self.paths, rows)
        step: Any = self.newton.step(self.points[rows], old, take(self.controls, rows))
        self.paths.values[rows] = self._values(step, old)
        for own, new in zip(self.controls, step.controls, strict=True):
            own[rows] = new
        self.answers.steps[rows] += 1
        self.waited[rows] = np.where(step.error < _PROGRESS * self.least[rows], 0, self.waited[rows] + 1)
        self.least[rows] = np.where(step.travels, np.inf, np.minimum(self.least[rows], step.error))
        ready = step.is_worth_testing & (step.proves_minimum | ~doubtful)
        self.test(rows[ready], step.is_flat[ready])
        return rows[~self.answers.has_minimum[rows] & (step.error < _HOPELESS) & (self.waited[rows] < _PATIENCE)]

    def _values(self, step: Any, old: Paths) -> np.ndarray:
        if len(rows := np.flatnonzero(np.abs(step.stretch) > _SLIGHT_STRETCH)):
            before: Any = self.newton.layout.split(old.values[rows].T, old.edges.shape[1] - 1)
            for new, own in zip(step.parts[:4], before[:4], strict=True):
                if new.size:
                    new[rows] = stretched(np.moveaxis(own, -1, 0), new[rows], old.edges[rows], step.stretch[rows])
        return np.hstack([part.reshape(len(part), part[0].size) for part in step.parts])


def compile_kernels(family: Family, points: Points) -> None:
    """Those that the programs call on the host. They are the same on any mesh."""
    newton, edges = Newton(family, Collocation()._solver, stiff=False), np.linspace(0, 1, 129)
    newton.examine(points, Paths(np.ones((1, newton.layout.length(len(edges) - 1))), edges[None]))


def _answers(verdict: Any) -> Answers:
    with running(host=True):
        result: Any = first(
            (~verdict.is_valid, RESULTS.invalid_problem),
            (~(verdict.error <= 1), RESULTS.stalled),
            (~(verdict.estimate.excess <= 1), RESULTS.mesh_too_coarse),
            (verdict.at_limit, RESULTS.duration_at_limit),
            default=RESULTS.successful,
        )
    cost, count = np.where(verdict.error <= 1, verdict.cost, np.inf), len(result)
    numbers = verdict.size, verdict.effort, verdict.duration, verdict.free
    return Answers(result, cost, *numbers, np.zeros(count, np.int32), np.empty(count, object), np.zeros((count, 0)))
