"""A receding horizon: the same problem again and again, each time from a new state and from the last answer.

    python benchmarks/receding.py [--output output] [NAME ...]

The plant follows each plan for a fiftieth of the horizon, and is then disturbed by 1% of its size. Every solver gets
the same states, one call from Python for each, and must find every effort to 1e-6. IPOPT and Fatrop call compiled C,
start from the last solution and its multipliers, and take the coarsest mesh and loosest tolerance that are accurate.
Needs an idle machine.
"""

import argparse
import dataclasses
from functools import partial
from pathlib import Path

import jax
import numpy as np
import timing
from casadi_peers import SOLVERS, Shooting
from workloads import WORKLOADS

import jaxres

jax.config.update("jax_enable_x64", True)
SOLVES, ADVANCE, DISTURBANCE, ACCURACY = 20, 1 / 50, 0.01, 1e-6
INTERVALS, TOLERANCES = (3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128), (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


def from_any_state(workload):
    """With its own parameters at the low end of their ranges, and the state as its parameters. Also the first state."""
    own = [low for low, _ in workload.ranges.values()]
    state = np.array(workload.start(own), float)
    parts = {name: getattr(workload, name) for name in ("drift", "push", "terminal")}
    fixed = {name: lambda x, _, *xp, part=part: part(x, own, *xp) for name, part in parts.items()}
    ranges, duration = {f"x{i}": (0, 1) for i in range(len(state))}, workload.duration(own)
    return dataclasses.replace(
        workload, ranges=ranges, start=lambda p: [p[i] for i in range(len(state))], duration=lambda _: duration, **fixed
    ), state


def problem_at(workload, state):
    return workload.family(**dict(zip(workload.ranges, state, strict=True)))


def closed_loop(workload, state):
    """The states that the plant passes through, their least efforts by collocation, and the first plan."""
    random, states, plans = np.random.default_rng(0), [state], [jaxres.solve(problem_at(workload, state))]
    for _ in range(SOLVES):
        reached = np.asarray(plans[-1].state(ADVANCE * plans[-1].duration))
        states.append(reached + DISTURBANCE * np.abs(reached) * random.normal(size=len(reached)))
        plans.append(jaxres.solve(problem_at(workload, states[-1]), jaxres.Collocation(rtol=1e-9), guess=plans[-1]))
    return np.array(states), np.array([plan.effort for plan in plans]), plans[0]


def by_jaxres(workload, states, plan, rtol):
    """A generator function, which solves at each state but the first and yields the effort."""

    @jax.jit
    def replan(state, guess):
        plan = jaxres.solve(problem_at(workload, state), jaxres.Indirect(rtol=rtol), guess=guess, throw=False)
        return plan, plan.forcing(0.0)

    def run(plan):
        for state in states[1:]:
            plan, force = replan(state, plan)
            np.asarray(force)  # The plant needs it before there can be a next state.
            yield float(plan.effort) if plan.success else np.nan

    return partial(run, replan(states[0], plan)[0])


def by_peer(peer, states, plan, tolerance):
    times = np.linspace(0, plan.duration, 400)
    first = peer.pack(float(plan.duration), np.asarray(plan.state(times)), np.asarray(plan.forcing(times)))

    def run(solution):
        for state in states[1:]:
            solution, effort = peer.solve(solution, state, tolerance, warm=True)
            yield effort

    return partial(run, peer.solve(first, states[0], tolerance)[0])


def is_right(run, efforts):
    return all(abs(found / least - 1) <= ACCURACY for found, least in zip(run(), efforts[1:], strict=True))


def fewest_intervals(workload, states, efforts, plan):
    for intervals in (count for count in INTERVALS if count >= workload.fewest):
        if is_right(by_peer(Shooting(workload, intervals, "IPOPT"), states, plan, TOLERANCES[-1]), efforts):
            return intervals
    raise RuntimeError("IPOPT is not accurate enough on any mesh.")


def at_loosest_tolerance(peer, states, efforts, plan):
    peer.compile()
    runs = (by_peer(peer, states, plan, tolerance) for tolerance in TOLERANCES)
    return next(run for run in runs if is_right(run, efforts))


def measure(name):
    workload, state = from_any_state(WORKLOADS[name])
    states, efforts, plan = closed_loop(workload, state)
    runs = {f"jaxres at {rtol:g}": by_jaxres(workload, states, plan, rtol) for rtol in (ACCURACY, 1e-9)}
    assert all(is_right(run, efforts) for run in runs.values())
    intervals = fewest_intervals(workload, states, efforts, plan)
    for solver in SOLVERS:
        runs[solver] = at_loosest_tolerance(Shooting(workload, intervals, solver), states, efforts, plan)
    seconds = timing.raced([lambda run=run: list(run()) for run in runs.values()], 3)
    times = {key: 1e3 * own / SOLVES for key, own in zip(runs, seconds, strict=True)}
    print(f"{name}, {intervals} intervals; ms a solve:", "; ".join(f"{key} {ms:.2f}" for key, ms in times.items()))
    return times


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["duffing", "lorenz", "cart-pole"])
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    timing.save(options.output / "receding.json", {name: measure(name) for name in options.names})
