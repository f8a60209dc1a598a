"""Fatrop and IPOPT through CasADi, by multiple shooting.

The forcing is quadratic on each interval, with one fifth-order Runge-Kutta step across it. A free duration is a state
that stays constant, which keeps the stagewise structure that Fatrop needs.
"""

import hashlib
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.integrate import RK45, odeint

NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)
BASIS = np.vander(2 * RK45.C - 1, 3) @ np.linalg.inv(np.vander(NODES))
LIBRARIES = Path(tempfile.gettempdir()) / "jaxres-benchmark"  # Compiling takes minutes, so it is kept between runs.


def compiled(solver):
    """A shared library with the functions that `solver` evaluates, and the seconds that the compiler took."""
    generator = ca.CodeGenerator("nlp")
    for function in [solver.oracle(), *map(solver.get_function, solver.get_function())]:
        generator.add(function)
    source = generator.dump()
    library = LIBRARIES / f"{hashlib.sha256(source.encode()).hexdigest()[:16]}.so"
    seconds = library.with_suffix(".seconds")
    if not seconds.exists():
        LIBRARIES.mkdir(exist_ok=True)
        start = time.perf_counter()
        command = ["cc", "-O1", "-march=native", "-shared", "-fPIC", "-x", "c", "-", "-o", library, "-lm"]
        subprocess.run(command, input=source.encode(), check=True)
        seconds.write_text(str(time.perf_counter() - start))
    return str(library), float(seconds.read_text())


class Shooting:
    def __init__(self, workload, intervals, plugin, *, to_c=False, tolerance=1e-7):
        self.workload, self.intervals = workload, intervals
        p = ca.SX.sym("p", len(workload.ranges))
        self.d = d = len(workload.start(p))
        self.width = d + workload.free
        nodes = [ca.SX.sym("x", self.width) for _ in range(intervals + 1)]
        variables, constraints, effort = [], [], 0
        for k, node in enumerate(nodes[:-1]):
            force, h = ca.SX.sym("u", 3), (node[d] if workload.free else workload.duration) / intervals
            slopes = []
            for row, weights in zip(RK45.A, BASIS, strict=True):
                x = node[:d] + sum(a * slope for a, slope in zip(row, slopes, strict=False))
                slopes.append(
                    h * (ca.vcat(workload.drift(x, p, ca)) + ca.vcat(workload.push(x, p, ca)) * ca.dot(weights, force))
                )
            end = node[:d] + sum(b * slope for b, slope in zip(RK45.B, slopes, strict=True))
            constraints.append(nodes[k + 1] - (ca.vertcat(end, node[d]) if workload.free else end))
            if k == 0:
                constraints.append(node[:d] - ca.vcat(workload.start(p)))
            variables += [node, force]
            effort += h * ca.dot(WEIGHTS / 4, force**2)
        g = ca.vcat([*constraints, *workload.terminal(nodes[-1], p)])
        nlp = {"x": ca.vcat([*variables, nodes[-1]]), "p": p, "f": effort, "g": g}

        options = {"print_time": False, "calc_lam_p": False, "show_eval_warnings": False}
        options[plugin] = {"print_level": 0, "tol": tolerance, "max_iter": 300}
        if workload.box:
            options[plugin]["mu_init"] = 1e-7  # The box is never touched at the answer.
        if plugin == "fatrop":
            options |= {"structure_detection": "auto", "equality": [True] * g.numel()}
        else:
            options[plugin]["sb"] = "yes"
        self.solver, self.compile_seconds = ca.nlpsol("solver", plugin, nlp, options), 0.0
        if to_c:
            library, self.compile_seconds = compiled(self.solver)
            self.solver = ca.nlpsol("solver", plugin, library, options)

        guess, point = ca.MX.sym("guess", nlp["x"].numel()), ca.MX.sym("p", p.numel())
        box = {}
        if workload.box:
            for side, (duration, state), force in zip(("lbx", "ubx"), workload.box, (-np.inf, np.inf), strict=True):
                box[side] = np.tile([*state, duration, force, force, force], intervals + 1)[:-3]
        found = self.solver(x0=guess, p=point, lbg=0, ubg=0, **box)
        self.solve = ca.Function("solve", [guess, point], [found["x"], found["f"], ca.norm_inf(found["g"])])

    def pack(self, duration, states, forces):
        """The variables, from states and forces sampled evenly in time."""
        edges = np.linspace(0, 1, self.intervals + 1)
        inside = edges[:-1, None] + (NODES + 1) / 2 / self.intervals
        columns = [np.interp(edges, np.linspace(0, 1, len(states)), column) for column in np.transpose(states)]
        columns += [np.full(len(edges), duration)] * self.workload.free
        force = np.pad(np.interp(inside, np.linspace(0, 1, len(forces)), forces), ((0, 1), (0, 0)))
        return np.column_stack([*columns, force]).ravel()[:-3]

    def unpack(self, variables):
        table = np.append(variables, np.zeros(3)).reshape(self.intervals + 1, -1)
        duration = table[0, self.d] if self.workload.free else self.workload.duration
        return duration, table[:, : self.d], table[:-1, self.width :].ravel()

    def cold_guess(self, point):
        """A line to the target where that is a point, and otherwise the unforced motion."""
        workload, start = self.workload, self.workload.start(point)
        if workload.end_guess is not None:
            return self.pack(workload.duration, [start, workload.end_guess], [0, 0])
        times = np.linspace(0, workload.duration, self.intervals + 1)
        states = odeint(lambda x, t: workload.drift(x, point, np), start, times, rtol=1e-4)
        return self.pack(workload.duration, states, [0, 0])

    def runner(self, points, warm_from=None):
        """A function that solves all `points` in one call, from cold guesses or each from the one before."""
        if warm_from is None:
            mapped, guess = self.solve.map(len(points)), np.column_stack([self.cold_guess(point) for point in points])
        else:
            mapped, guess = self.solve.mapaccum(len(points)), self.pack(*warm_from)
        return partial(mapped, ca.DM(guess), ca.DM(points.T))

    def answers(self, output):
        """The efforts, NaN where the constraints are not met, and each solution's (duration, states, forces)."""
        variables, efforts, violations = (np.array(part) for part in output)
        return np.where(violations[0] < 1e-6, efforts[0], np.nan), [self.unpack(column) for column in variables.T]
