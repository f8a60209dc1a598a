"""Fatrop and IPOPT through CasADi, by multiple shooting.

The forcing is a polynomial on each interval, with one Runge-Kutta step across it. A free duration is a state that stays
constant, which keeps the stagewise structure that Fatrop needs. A path inequality holds at the forcing's Gauss nodes.

One interval is differentiated symbolically, and mapped over the mesh. That evaluates as fast as the whole program
expanded, and takes far less time to build and to compile.
"""

import hashlib
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
from ipopt_peer import resampled
from scipy.integrate import DOP853, RK45, odeint
from timing import children_seconds

SCHEMES = {5: (RK45, 3), 8: (DOP853, 4)}  # By order: the step, and the values of each input on an interval.
CACHE = Path(tempfile.gettempdir()) / "jaxres-benchmark"
SOLVERS = {"IPOPT": "ipopt", "Fatrop": "fatrop"}


def compiled(functions):
    """`functions` from a shared library, and the seconds that the compiler took: now, or in the run that cached it."""
    generator = ca.CodeGenerator("nlp")
    for function in functions.values():
        generator.add(function)
    source = generator.dump().encode()
    library = CACHE / f"{hashlib.sha256(source).hexdigest()[:16]}.so"
    seconds = library.with_suffix(".seconds")
    if not seconds.exists():
        CACHE.mkdir(exist_ok=True)
        before = children_seconds()
        command = ["cc", "-O1", "-march=native", "-shared", "-fPIC", "-x", "c", "-", "-o", library, "-lm"]
        subprocess.run(command, input=source, check=True)
        seconds.write_text(str(children_seconds() - before))
    return {name: ca.external(name, str(library)) for name in functions}, float(seconds.read_text())


def interval(workload, start, forces, width, p):
    """The end of one step, its effort, and the path inequality at the nodes. `forces` has a column for each node."""
    scheme, count = SCHEMES[workload.order]
    nodes, weights = np.polynomial.legendre.leggauss(count)

    def slope(x, fraction):
        force = forces @ np.linalg.solve(np.vander(nodes).T, np.vander([2 * fraction - 1], count)[0])
        return width * (ca.vcat(workload.drift(x, p, ca)) + ca.blockcat(workload.push(x, p, ca)).T @ force)

    def advanced(shares):
        return start + sum(float(share) * k for share, k in zip(shares, slopes, strict=False))

    slopes, limits = [], []
    for row, fraction in zip(scheme.A, scheme.C, strict=True):
        slopes.append(slope(advanced(row), fraction))
    end = advanced(scheme.B)
    if workload.inequality:  # By the step's dense output, which only the fifth-order one has at no further cost.
        slopes.append(slope(end, 1))
        for fraction in (nodes + 1) / 2:
            limits += workload.inequality(advanced(scheme.P @ fraction ** np.arange(1, 5)), p)
    return end, width * ca.sum1(forces**2) @ weights / 4, limits


def derivatives(pieces, size, rows, ipopt):
    """The functions that a solver evaluates, by their names in CasADi.

    A piece is (z, p, cost, constraints), with the index of its first variable and of its first constraint at each of
    its places in the program.
    """
    x, p = ca.MX.sym("x", size), ca.MX.sym("p", pieces[0][1].numel())
    weight, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", rows)
    shapes = {"f": (1, 1), "g": (rows, 1), "grad": (size, 1), "jac": (rows, size), "hess": (size, size)}
    shapes["lagrangian"] = shapes["grad"]
    local = []
    for z, q, cost, g, columns, firsts in pieces:
        own, lam = ca.SX.sym("weight"), ca.SX.sym("lam", g.numel())
        hessian, gradient = ca.hessian(own * cost + ca.dot(lam, g), z)
        zero = 0 * columns
        blocks = {
            "f": (cost, zero, zero),
            "g": (g, firsts, zero),
            "grad": (ca.gradient(cost, z), columns, zero),
            "jac": (ca.jacobian(g, z), firsts, columns),
            "lagrangian": (gradient, columns, zero),
            "hess": (ca.triu(hessian) if ipopt else hessian, columns, columns),
        }
        local.append(
            ([z, q, own, lam], blocks, windows(x, columns, z.numel()), windows(multipliers, firsts, g.numel()))
        )

    def function(name, *outputs):
        weighted, parts = "hess" in outputs, {output: [] for output in outputs}
        for symbols, blocks, variables, lams in local:
            operands = [variables, p, weight, lams][: 4 if weighted else 2]
            piece = ca.Function("piece", symbols[: len(operands)], [blocks[o][0] for o in outputs], {"cse": True})
            for output, values in zip(outputs, piece.map(variables.shape[1]).call(operands), strict=True):
                block, *corners = blocks[output]
                places = [
                    np.add.outer(*pair).ravel() for pair in zip(corners, block.sparsity().get_triplet(), strict=True)
                ]
                parts[output].append((ca.sparsity_cast(values, ca.Sparsity.dense(values.nnz())), *places))
        results = [assembled(parts[o], shapes[o]) for o in outputs]
        results = [r if o in ("jac", "hess") else ca.densify(r) for o, r in zip(outputs, results, strict=True)]
        return ca.Function(name, [x, p, weight, multipliers][: 4 if weighted else 2], results)

    functions = [
        function("nlp_f", "f"),
        function("nlp_g", "g"),
        function("nlp_grad_f", *["f"] * ipopt, "grad"),
        function("nlp_jac_g", "g", "jac"),
        function("nlp_hess_l", *["lagrangian"] * (not ipopt), "hess"),
    ]
    # CasADi calls this after Fatrop, for f and g. Its gradients would serve only multipliers that are not asked for.
    last = [*function("values", "f", "g")(x, p), ca.MX(size, 1), ca.MX(p.numel(), 1)]
    functions += [ca.Function("nlp_grad", [x, p, weight, multipliers], last)] * (not ipopt)
    return {each.name(): each for each in functions}


def windows(vector, firsts, length):
    return ca.reshape(vector[np.add.outer(firsts, np.arange(length)).ravel().tolist()], length, len(firsts))


def assembled(parts, shape):
    """The sparse matrix that is the sum of parts (values, rows, columns)."""
    values, rows, columns = zip(*parts, strict=True)
    rows, columns = (np.concatenate(indices).astype(int).tolist() for indices in (rows, columns))
    pattern, targets = ca.Sparsity.triplet(*shape, rows, columns, True)
    if pattern.nnz() == len(rows):
        return ca.sparsity_cast(ca.vcat(values)[np.argsort(targets).tolist()], pattern)
    adder = ca.DM(ca.Sparsity.triplet(pattern.nnz(), len(rows), targets, list(range(len(rows)))), 1)
    return ca.sparsity_cast(adder @ ca.vcat(values), pattern)


class Shooting:
    """One peer on one mesh. A guess is its variables, interval by interval, and then its multipliers.

    `barrier` is the barrier parameter with which a warm solve begins, as a multiple of the tolerance.
    """

    def __init__(self, workload, intervals, solver, barrier=1):
        self.workload, self.intervals, self.plugin, self.barrier = workload, intervals, SOLVERS[solver], barrier
        p = ca.SX.sym("p", len(workload.ranges))
        count, self.states = SCHEMES[workload.order][1], len(workload.start(p))
        self.width = self.states + workload.free
        self.fractions = (
            (np.arange(intervals)[:, None] + ca.collocation_points(count, "legendre")) / intervals
        ).ravel()
        node, after = ca.SX.sym("x", self.width), ca.SX.sym("next", self.width)
        x, duration = node[: self.states], node[-1] if workload.free else workload.duration(p)
        self.inputs = len(workload.push(x, p, ca))
        forces = ca.SX.sym("F", self.inputs, count)
        end, effort, limits = interval(workload, x, forces, duration / intervals, p)
        stage = ca.vertcat(after - (ca.vertcat(end, duration) if workload.free else end), *limits)
        start, target = x - ca.vcat(workload.start(p)), ca.vcat(workload.terminal(x, p))

        # Fatrop wants the constraints in the order of the stages, so x0's come after the first interval's.
        places = np.arange(intervals + 1)
        columns = places * (self.width + forces.numel())
        rows = places * stage.numel() + self.states * (places > 0)
        self.size, self.lower = int(columns[-1] + self.width), np.zeros(rows[-1] + target.numel())
        self.lower[np.add.outer(rows[:-1], np.arange(self.width, stage.numel()))] = -np.inf
        pieces = [
            (ca.vertcat(node, ca.vec(forces), after), p, effort, stage, columns[:-1], rows[:-1]),
            (node, p, ca.SX(0), start, columns[:1], np.array([stage.numel()])),
            (node, p, ca.SX(0), target, columns[-1:], rows[-1:]),
        ]
        self.functions = derivatives(pieces, self.size, len(self.lower), self.plugin == "ipopt")
        self.compiled = False
        self.solver, self.chain = cache(self._solver), cache(lambda tol, n: self.solver(tol, True).mapaccum(n))

    def compile(self):
        """From now on, solvers call C. Gives the seconds that the compiler took."""
        self.functions, seconds = compiled(self.functions)
        self.compiled = True
        return seconds

    def _solver(self, tolerance, warm):
        """(guess, point) -> the solution and its effort; or where the constraints are not met, the guess and NaN."""
        own = {"print_level": 0, "tol": tolerance, "max_iter": 300, **self.workload.options}
        options = {"print_time": False, "calc_lam_p": False, "show_eval_warnings": False}
        if warm and self.workload.inequality:  # Or the barrier pushes a good guess far from its bounds.
            own["mu_init"] = self.barrier * tolerance
            if self.plugin == "fatrop":
                own["bound_push"] = 10 * tolerance
            else:
                own |= {"warm_start_bound_push": tolerance / 100, "warm_start_mult_bound_push": tolerance / 100}
        if self.plugin == "fatrop":
            options |= {"structure_detection": "auto", "equality": (self.lower == 0).tolist()}
        else:
            options["no_nlp_grad"] = True
            own |= {"sb": "yes", "bound_relax_factor": 0, "warm_start_init_point": "yes" if warm else "no"}
        x, p = ca.MX.sym("x", self.size), ca.MX.sym("p", len(self.workload.ranges))
        program = {"x": x, "p": p, "f": self.functions["nlp_f"](x, p), "g": self.functions["nlp_g"](x, p)}
        solver = ca.nlpsol("solver", self.plugin, program, options | {self.plugin: own, "cache": self.functions})
        guess = ca.MX.sym("guess", self.size + len(self.lower))
        found = solver(x0=guess[: self.size], lam_g0=guess[self.size :], p=p, lbg=self.lower, ubg=0)
        met = ca.mmax(ca.fmax(found["g"], self.lower - found["g"])) < 10 * tolerance
        solution = ca.if_else(met, ca.vertcat(found["x"], found["lam_g"]), guess)
        return ca.Function("solve", [guess, p], [solution, ca.if_else(met, found["f"], np.nan)])

    def solve(self, guess, point, tolerance, warm=False):
        solution, effort = self.solver(tolerance, warm)(guess, point)
        return solution, float(effort)

    def follow(self, guess, points, tolerance):
        """Solves `points` in one call, each from the last success. Gives the last solution, and the efforts."""
        solutions, efforts = self.chain(tolerance, len(points))(guess, points.T)
        return solutions[:, -1], efforts.full()[0]

    @staticmethod
    def operands(guesses, points):
        """In CasADi's own type, so that a timed call converts nothing."""
        return ca.DM(guesses), ca.DM(points.T)

    def pack(self, duration, states, forces):
        """A guess, from states and forces that are sampled evenly in time."""
        edges = resampled(states, np.linspace(0, 1, len(states)), np.linspace(0, 1, self.intervals + 1))
        edges = np.column_stack([edges, *[np.full(len(edges), duration)] * self.workload.free])
        inside = resampled(forces, np.linspace(0, 1, len(forces)), self.fractions).reshape(self.intervals, -1)
        return np.concatenate([np.hstack([edges[:-1], inside]).ravel(), edges[-1], np.zeros(len(self.lower))])

    def unpack(self, solution, point):
        """What `pack` takes."""
        table, last = np.split(solution.full()[: self.size, 0], [-self.width])
        edges, inside = np.hsplit(table.reshape(self.intervals, -1), [self.width])
        forces = resampled(inside.reshape(-1, self.inputs), self.fractions, np.linspace(0, 1, 2 * len(self.fractions)))
        duration = last[-1] if self.workload.free else self.workload.duration(point)
        return duration, np.vstack([edges, last])[:, : self.states], forces

    def cold_guess(self, point):
        """The workload's sketch, or else the unforced motion."""
        workload, start, duration = self.workload, self.workload.start(point), self.workload.duration(point)
        if workload.sketch:
            states = [start, *workload.sketch]
        else:
            times = np.linspace(0, duration, self.intervals + 1)
            states = odeint(lambda x, t: workload.drift(x, point, np), start, times, rtol=1e-4)
        return self.pack(duration, states, np.zeros((2, self.inputs)))
