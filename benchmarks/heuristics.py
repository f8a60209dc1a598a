"""What each heuristic of a plain `solve` buys: the result, the cost and the calls of kernels, with and without it.

    python benchmarks/heuristics.py [--without NAME ...] [--groups GROUP ...] [--problems PATTERN] [--count 10]

Each problem is solved as the package stands, and then once more without each heuristic that acted in that solve. A
heuristic is taken out by patching the one function that holds it. Kernels are the compiled functions that evaluate the
model on a block of points, so their calls measure work on any machine, however busy.
"""

import argparse
import json
import pkgutil
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import corpus
import jax
import numpy as np
from corpus import Task

import jaxres
from jaxres._numerics import driver
from jaxres._numerics.arrays import take
from jaxres._numerics.driver import NO, YES
from jaxres._solve import choice
from jaxres._solve.iteration import iterate
from jaxres._solve.rounds import on_fixed_meshes
from jaxres._solve.schedule import StartKind, kinds_of_start

SAME_COST = 1e-4  # Costs that differ by a smaller share are those of one minimum.
MOST_CALLS = 60_000  # Of one solve, after which it is stopped.
MOST_SLOWING = 5, 2000  # A solve without a heuristic is stopped at this many times the calls with it, and so many more.


def nothing(*_):
    return None


def never(*_):
    return NO


def no_times(edges, force):
    return np.zeros((1, force.shape[2])), np.zeros((1, force.shape[2]), bool)


def random_for_shifted(number, situation):
    return [StartKind.RANDOM if kind is StartKind.SHIFTED else kind for kind in kinds_of_start(number, situation)]


def never_crowded(number, situation):
    return kinds_of_start(number, situation._replace(crowded=False))


_SOLVE, _COLLOCATION = "jaxres._solve.", "jaxres._methods.collocation."
# The function that holds each heuristic, and what stands in for that function without it.
HEURISTICS: dict[str, tuple[str, Callable]] = {
    # The search for the least minimum.
    "phase-locked": (_SOLVE + "phase_locked:phase_locked", nothing),
    "detours": (_SOLVE + "detours:detours", lambda *_: []),
    "unforced-starts": (_SOLVE + "multistart:_Multistart.unforced", nothing),
    "shifted-starts": (_SOLVE + "schedule:kinds_of_start", random_for_shifted),
    "crowded-minima": (_SOLVE + "schedule:kinds_of_start", never_crowded),
    "sizes-of-starts": (_SOLVE + "schedule:size_of_start", lambda _: 0.15),
    "begin-again": (_SOLVE + "multistart:_Multistart.begin_again", nothing),
    "longer-duration": (_SOLVE + "multistart:_Multistart.at_longer_duration", nothing),
    "finer-trials": (_SOLVE + "mesh_size:for_later_trials", lambda model, segments, radians: segments),
    "restarts": (_SOLVE + "iteration:with_restarts", iterate),
    # Answers that no iteration reaches by itself.
    "smoothing": (_SOLVE + "homotopy:through_smoothing", nothing),
    "switching": (_SOLVE + "switching:_steepest_jump", nothing),
    "variations": (_SOLVE + "variations:_improved", nothing),
    "impulses": (_SOLVE + "impulses:is_impulsive", never),
    "coasting": (_SOLVE + "coasting:prefer_coasting", lambda solver, model, outcome, longest: (outcome, NO)),
    # The mesh.
    "saturation": (_SOLVE + "saturation:unseen_force", lambda at_edge, *_: 0 * at_edge),
    "edges-on-switches": (_COLLOCATION + "switches:jump_times", no_times),
    "stepwise-resampling": (
        _COLLOCATION + "method:CollocationSolver.seed_on",
        lambda *given: smoothly_resampled(*given),
    ),
    "resolved-mesh": (_COLLOCATION + "method:CollocationSolver.resolves", never),
    # The interior-point method.
    "shelf-probes": (_COLLOCATION + "duration:is_clear_minimum", lambda *_: YES),
    "chatter": (_COLLOCATION + "chatter:price", lambda nodes, states, inputs, duration: np.zeros(inputs)),
    "damping": (_COLLOCATION + "damping:after_step", lambda old, *_: old._replace(damping=0 * old.damping)),
    "acceptable": (_COLLOCATION + "convergence:is_acceptable", never),
    "decaying-state": (_COLLOCATION + "convergence:_has_decaying_state", never),
    "divergence": (_COLLOCATION + "divergence:Runaway.is_unbounded", never),
}
# Where the function does other work too, a call of this one shows that the heuristic has acted.
SIGNS = {"restarts": _SOLVE + "iteration:improves"}


def smoothly_resampled(solver, model, outcome, edges):
    seed = solver.seed_of(model, outcome).resampled(edges, solver.points)
    return seed._replace(multiplier=np.where(np.isinf(outcome.stats["stationarity_error"]), 0, seed.multiplier))


@contextmanager
def replaced(path: str, wrap: Callable[[Callable], Callable]) -> Iterator[None]:
    """With `wrap(function)` for the function at `path`, also in each module that has imported it."""
    module, _, name = path.partition(":")
    owner, _, attribute = name.rpartition(".")
    function = pkgutil.resolve_name(path)
    if owner:
        owners = [pkgutil.resolve_name(f"{module}:{owner}")]
    else:
        modules = (found for title, found in list(sys.modules.items()) if title.startswith("jaxres."))
        owners = [found for found in modules if vars(found).get(attribute) is function]
    substitute = property(wrap(function.fget)) if isinstance(function, property) else wrap(function)
    with ExitStack() as stack:
        for found in owners:
            stack.enter_context(mock.patch.object(found, attribute, substitute))
        yield


class TooLong(Exception):
    pass


class Meter:
    """Counts the calls of kernels in one solve, and notes which heuristics act in it."""

    def __init__(self, most: int):
        self.most, self.calls, self.acted = most, 0, set[str]()

    def counting(self, before_each_call: Callable) -> Callable:
        def counted(*args):
            self.calls += threading.current_thread() is threading.main_thread()
            if self.calls > self.most:
                raise TooLong
            return before_each_call(*args)

        return counted

    def watching(self, name: str) -> Callable[[Callable], Callable]:
        """A heuristic acts if it calls a kernel, or gives something other than its stand-in does."""

        def wrap(function):
            def watched(*args):
                calls, found = self.calls, function(*args)
                if name in SIGNS or self.calls > calls or differ(found, HEURISTICS[name][1](*args)):
                    self.acted.add(name)
                return found

            return watched

        return wrap


def differ(first: Any, second: Any) -> bool:
    if first is second:
        return False
    ours, theirs = jax.tree.leaves(first), jax.tree.leaves(second)
    if len(ours) != len(theirs):
        return True
    return any(np.any(a != b) if np.shape(a) == np.shape(b) else np.any(a) for a, b in zip(ours, theirs, strict=True))


class Run(NamedTuple):
    result: str
    cost: float
    calls: int
    seconds: float  # Of the processor, with any compilation.

    def __str__(self) -> str:
        return f"{self.result}, cost {self.cost:.7g}, {self.calls} calls"

    def beats(self, other: "Run") -> bool:
        if self.result != "successful":
            return other.result == "stopped" != self.result
        return other.result != "successful" or self.cost < other.cost - SAME_COST * abs(other.cost) - 1e-12


def one_start(method, model, start):
    """As a compiled solve goes about it, but on the host, where calls can be counted."""
    return on_fixed_meshes(method._solver, model, None, take(start.perturbations, 0), method._solver.meshes), ()


def solve(task: Task, problem: jaxres.Problem, meter: Meter) -> Run:
    start = time.process_time()
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(driver, "on_the_cpu", meter.counting(driver.on_the_cpu)))
        if not task.searches:
            stack.enter_context(mock.patch.object(choice, "run", one_start))
        try:
            solution = jaxres.solve(problem, throw=False, **task.options)
        except TooLong:
            return Run("stopped", np.nan, meter.most, time.process_time() - start)
    result = next(name for name, member in jaxres.RESULTS._name_to_item.items() if solution.result == member)
    return Run(result, float(solution.cost), meter.calls, time.process_time() - start)


def weigh(task: Task, names: Iterable[str]) -> tuple[Run, dict[str, Run]]:
    """The solve as it stands, and without each of these heuristics that acts in it."""
    problem, meter, without = task.problem(), Meter(MOST_CALLS), {}
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(replaced(SIGNS.get(name, HEURISTICS[name][0]), meter.watching(name)))
        whole = solve(task, problem, meter)
    for name in sorted(meter.acted):
        path, stand_in = HEURISTICS[name]
        with replaced(path, lambda _, stand_in=stand_in: stand_in):
            without[name] = solve(
                task, problem, Meter(min(MOST_SLOWING[0] * whole.calls + MOST_SLOWING[1], MOST_CALLS))
            )
    return whole, without


def row(name: str, pairs: list[tuple[Run, Run]]) -> str:
    """Of the table, from the solves with and without a heuristic."""
    worse, better = sum(a.beats(b) for a, b in pairs), sum(b.beats(a) for a, b in pairs)
    renamed = sum(a.result != b.result and not a.beats(b) and not b.beats(a) for a, b in pairs)
    ratios = np.array([b.calls / a.calls for a, b in pairs] or [1.0])
    calls = f"{np.exp(np.log(ratios).mean()):.2f} | {ratios.min():.2f} to {ratios.max():.2f}"
    return f"| {name} | {len(pairs)} | {worse} | {better} | {renamed} | {calls} |"


def report(tasks: Iterable[Task], names: list[str], enough: int, output: Path) -> None:
    pairs: dict[str, list[tuple[Run, Run]]] = {name: [] for name in names}
    output.parent.mkdir(parents=True, exist_ok=True)
    with output.open("w") as log:
        for task in tasks:
            in_doubt = [name for name in names if sum(a.beats(b) - b.beats(a) for a, b in pairs[name]) < enough]
            whole, without = weigh(task, in_doubt)
            print(json.dumps({"problem": task.name, "with": whole, "without": without}), file=log, flush=True)
            print(f"{task.name}: {whole}", flush=True)
            for name, run in without.items():
                pairs[name].append((whole, run))
                print(f"    without {name}: {run}", flush=True)
    print("\n| without | problems on which it acts | worse answers | better answers | other failures ", end="")
    print("| calls, geometric mean | calls, range |\n|---|---|---|---|---|---|---|")
    print("\n".join(row(name, pairs[name]) for name in names))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--without", nargs="+", choices=HEURISTICS, default=list(HEURISTICS), help="each in turn")
    parser.add_argument("--groups", nargs="+", choices=corpus.GROUPS, default=corpus.GROUPS, help="of problems")
    parser.add_argument("--problems", default="", help="a regular expression for their names")
    parser.add_argument("--count", type=int, default=10, help="problems in each random family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--enough", type=int, default=3, help="answers gained, net, after which a heuristic is left in")
    parser.add_argument("--output", type=Path, default=Path("output/heuristics.jsonl"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    tasks = corpus.tasks(options.groups, options.count, options.seed)
    report(
        (task for task in tasks if re.search(options.problems, task.name)),
        options.without,
        options.enough,
        options.output,
    )
