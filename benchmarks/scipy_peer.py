"""SciPy's `solve_bvp` on the state and adjoint equations, each point started from its neighbour."""

import numpy as np
from scipy.integrate import solve_bvp

import jaxres

NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)


def solve(workload, point, mesh, guess, parameters, tolerance):
    """Time is t/τ. The unknown parameters are λ, and τ if it is free."""
    d = len(guess) // 2

    def force(y):
        return sum(b * g for b, g in zip(workload.push(y[:d], point, np), y[d:], strict=True))

    def duration(parameters):
        return parameters[-1] if workload.free else workload.duration

    def rates(s, y, parameters):
        x, f = y[:d], force(y)
        forced = [a + b * f for a, b in zip(workload.drift(x, point, np), workload.push(x, point, np), strict=True)]
        return duration(parameters) * np.array([*forced, *workload.adjoint(x, y[d:], f, point)])

    def boundary(start, end, parameters):
        gaps = np.array(workload.terminal(end[:d], point))
        gradients = np.imag(workload.terminal(end[:d, None] + 1e-30j * np.eye(d), point)) * 1e30  # By complex steps.
        conditions = [start[:d] - workload.start(point), gaps, end[d:] + parameters[: len(gaps)] @ gradients]
        if workload.free:
            conditions.append([end[d:] @ workload.drift(end[:d], point, np) + force(end) ** 2 / 2])
        return np.concatenate(conditions)

    with np.errstate(all="ignore"):
        found = solve_bvp(rates, boundary, mesh, guess, parameters, tol=tolerance, max_nodes=3000)
    widths = np.diff(found.x)[:, None]
    values = force(found.sol((found.x[:-1, None] + widths * (NODES + 1) / 2).ravel())).reshape(-1, len(NODES))
    effort = duration(found.p) * np.sum(widths * WEIGHTS * values**2) / 4
    even = found.sol(np.linspace(0, 1, 65))
    return found, effort if found.success else np.nan, (duration(found.p), even[:d].T, force(even))


def start_from(workload, point):
    """The mesh, the guess and the parameters, from jaxres's solution at `point`: the good start that this needs."""
    solution = jaxres.solve(workload.family(**dict(zip(workload.ranges, point, strict=True))))
    mesh = np.linspace(0, 1, 41)
    times = mesh * float(solution.duration)
    guess = np.hstack([solution.state(times), solution.effective_forcing(times)]).T
    return mesh, guess, np.append(solution.multiplier, [solution.duration] * workload.free)


def run(workload, points, starts, tolerance):
    """`starts` holds one for each point; or just one, and then each point starts from the last success."""
    efforts, paths, start = [], [], starts[0]
    for i, point in enumerate(points):
        found, effort, path = solve(workload, point, *(starts[i] if len(starts) > 1 else start), tolerance)
        if found.success:
            start = found.x, found.y, found.p
        efforts.append(effort)
        paths.append(path)
    return np.array(efforts), paths
