"""Fatrop and IPOPT through CasADi, by multiple shooting.

The forcing is a polynomial on each interval, with one Runge-Kutta step across it. A free duration is a state that stays
constant, which keeps the stagewise structure that Fatrop needs.
"""

import hashlib
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.integrate import DOP853, RK45, odeint

SCHEMES = {5: (RK45, 3), 8: (DOP853, 4)}  # By order: the step, and the values of the forcing on each interval.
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


def interval(workload, scheme, nodes, weights):
    """(x, the forcing at the nodes, the width, the parameters) -> the end of one step, and its effort."""
    p, h, force = ca.SX.sym("p", len(workload.ranges)), ca.SX.sym("h"), ca.SX.sym("u", len(nodes))
    start, slopes = ca.SX.sym("x", len(workload.start(p))), []
    basis = np.vander(2 * scheme.C - 1, len(nodes)) @ np.linalg.inv(np.vander(nodes))
    for row, mix in zip(scheme.A, basis, strict=True):
        x = start + sum(a * slope for a, slope in zip(row, slopes, strict=False))
        slopes.append(h * (ca.vcat(workload.drift(x, p, ca)) + ca.vcat(workload.push(x, p, ca)) * ca.dot(mix, force)))
    end = start + sum(b * slope for b, slope in zip(scheme.B, slopes, strict=True))
    return ca.Function("interval", [start, force, h, p], [ca.cse(end), h * ca.dot(weights / 4, force**2)])


class Shooting:
    def __init__(self, workload, intervals, plugin):
        self.workload, self.intervals, self.plugin = workload, intervals, plugin
        self.library = None
        scheme, q = SCHEMES[workload.order]
        self.nodes, weights = np.polynomial.legendre.leggauss(q)
        step = interval(workload, scheme, self.nodes, weights)
        p = ca.SX.sym("p", len(workload.ranges))
        self.d = d = len(workload.start(p))
        self.width = d + workload.free
        nodes = [ca.SX.sym("x", self.width) for _ in range(intervals + 1)]
        variables, constraints, effort = [], [], 0
        for k, node in enumerate(nodes[:-1]):
            force = ca.SX.sym("u", q)
            end, cost = step(node[:d], force, (node[d] if workload.free else workload.duration) / intervals, p)
            constraints.append(nodes[k + 1] - (ca.vertcat(end, node[d]) if workload.free else end))
            if k == 0:
                constraints.append(node[:d] - ca.vcat(workload.start(p)))
            variables += [node, force]
            effort += cost
        g = ca.vcat([*constraints, *workload.terminal(nodes[-1], p)])
        self.nlp = {"x": ca.vcat([*variables, nodes[-1]]), "p": p, "f": effort, "g": g}

    def compile(self):
        """From now on, solvers call C. Gives the seconds that the compiler took."""
        self.library, seconds = compiled(self._solver(1e-7, False))
        return seconds

    def _solver(self, tolerance, boxed):
        own = {"print_level": 0, "tol": tolerance, "max_iter": 300, **self.workload.options}
        if boxed:
            own |= {"mu_init": 1e-7, "max_iter": 300}  # The box is never touched at the answer.
        options = {"print_time": False, "calc_lam_p": False, "show_eval_warnings": False, self.plugin: own}
        options["oracle_options"] = {"cse": True}
        if self.plugin == "fatrop":
            options |= {"structure_detection": "auto", "equality": [True] * self.nlp["g"].numel()}
        else:
            own["sb"] = "yes"
        return ca.nlpsol("solver", self.plugin, self.library or self.nlp, options)

    def solver(self, tolerance, cold=False):
        """(guess, point) -> the variables and the effort; or where the constraints are not met, the guess and NaN."""
        guess, point = (ca.MX.sym(name, self.nlp[name].numel()) for name in "xp")
        box, q = {}, len(self.nodes)
        if cold and self.workload.box:
            for side, (duration, state), force in zip(
                ("lbx", "ubx"), self.workload.box, (-np.inf, np.inf), strict=True
            ):
                box[side] = np.tile([*state, duration, *[force] * q], self.intervals + 1)[:-q]
        found = self._solver(tolerance, bool(box))(x0=guess, p=point, lbg=0, ubg=0, **box)
        met = ca.norm_inf(found["g"]) < 10 * tolerance
        return ca.Function(
            "solve", [guess, point], [ca.if_else(met, found["x"], guess), ca.if_else(met, found["f"], np.nan)]
        )

    def pack(self, duration, states, forces):
        """The variables, from states and forces sampled evenly in time."""
        edges = np.linspace(0, 1, self.intervals + 1)
        inside = edges[:-1, None] + (self.nodes + 1) / 2 / self.intervals
        columns = [np.interp(edges, np.linspace(0, 1, len(states)), column) for column in np.transpose(states)]
        columns += [np.full(len(edges), duration)] * self.workload.free
        force = np.pad(np.interp(inside, np.linspace(0, 1, len(forces)), forces), ((0, 1), (0, 0)))
        return np.column_stack([*columns, force]).ravel()[: -len(self.nodes)]

    def unpack(self, variables):
        table = np.append(variables, 0 * self.nodes).reshape(self.intervals + 1, -1)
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

    def runner(self, points, tolerance, warm_from=()):
        """A function that solves all `points` in one call.

        `warm_from` holds a path for each point; or one, and then each starts from the last success; or none.
        """
        solve = self.solver(tolerance, cold=not warm_from)
        mapped = (solve.mapaccum if len(warm_from) == 1 else solve.map)(len(points))
        guess = np.column_stack([self.pack(*path) for path in warm_from] or list(map(self.cold_guess, points)))
        return partial(mapped, ca.DM(guess), ca.DM(points.T))

    def answers(self, output):
        """The efforts, and each solution's (duration, states, forces)."""
        variables, efforts = (np.array(part) for part in output)
        return efforts[0], [self.unpack(column) for column in variables.T]
