"""IPOPT through CasADi, for any problem that is stated as in `tests/standard.py`: Radau collocation on an even mesh."""

from types import SimpleNamespace

import casadi as ca
import numpy as np

from jaxres import FreeTime

STAGES = 3
XP = SimpleNamespace(**{name: getattr(ca, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt")})
XP.where = ca.if_else
OPTIONS = {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 500}}
_NODES = np.array(ca.collocation_points(STAGES, "radau"))
_SLOPES, _, _WEIGHTS = (np.array(part) for part in ca.collocation_coeff(list(_NODES)))


class Peer:
    """`case.x0` may hold None for a free entry. Its functions get a vector of `parameters` as their `args`.

    Further keywords are options of IPOPT.
    """

    def __init__(self, case, segments, parameters=0, tolerance=1e-8, **settings):
        options, size, count = case.options, len(case.x0), segments * STAGES
        inputs, free = options.get("inputs", 1), isinstance(case.duration, FreeTime)
        self.fractions = ((np.arange(segments)[:, None] + _NODES * (1 - 1e-12)) / segments).ravel()
        self.duration = float(case.duration.guess if free else case.duration)
        self.units = np.array([max(abs(value or 0), 1) for value in case.x0], float)

        def call(name, *given):
            found = options[name](XP, *given, args) if options.get(name) else []
            return ca.vcat(found) if isinstance(found, list) else found

        t, x, force, args = ca.SX.sym("t"), ca.SX.sym("x", size), ca.SX.sym("F", inputs), ca.SX.sym("a", parameters)
        at = t, x * self.units, force
        running = options.get("effort_weight", 1) * ca.sumsqr(force) / 2 + ca.sum1(call("running_cost", *at))
        rates = ca.vcat(case.dynamics(XP, *at, args)) / self.units
        along = ca.Function("along", [t, x, force, args], [rates, running, call("path_inequality", *at)]).map(count)

        path, forces, stretch = ca.SX.sym("x", size, count + 1), ca.SX.sym("F", inputs, count), ca.SX.sym("stretch")
        duration = stretch * self.duration
        rates, costs, excess = along(duration * ca.DM(self.fractions).T, path[:, 1:], forces, args)
        width, start, end = duration / segments, path[:, 0] * self.units, path[:, -1] * self.units
        equal = [
            path[:, k : k + STAGES + 1] @ _SLOPES - width * rates[:, k : k + STAGES] for k in range(0, count, STAGES)
        ]
        equal += [start[i] - value for i, value in enumerate(case.x0) if value is not None]
        equal += [
            *(case.terminal(XP, duration, end, args) if case.terminal else []),
            call("boundary", duration, start, end),
        ]
        equal, unequal = ca.veccat(*equal), ca.veccat(excess, call("terminal_inequality", duration, end))
        cost = width * costs @ np.tile(_WEIGHTS.ravel(), segments) + ca.sum1(call("terminal_cost", duration, end))
        programme = {"x": ca.veccat(path, forces, stretch), "p": args, "f": cost, "g": ca.vertcat(equal, unequal)}
        settings = OPTIONS["ipopt"] | {"tol": tolerance} | settings
        self.solver = ca.nlpsol("peer", "ipopt", programme, OPTIONS | {"ipopt": settings})

        self.bounds = [np.broadcast_to(side, inputs) for side in options.get("bounds", (-np.inf, np.inf))]
        stretches = (1e-2, 1e2) if free else (1, 1)
        low, high = (
            np.concatenate([np.full(path.numel(), sign * np.inf), np.tile(side, count), [limit]])
            for sign, side, limit in zip((-1, 1), self.bounds, stretches, strict=True)
        )
        self.box = {"lbx": low, "ubx": high, "lbg": [0] * equal.numel() + [-np.inf] * unequal.numel(), "ubg": 0}

    def solve(self, states, forces, duration=None, parameters=()):
        """From functions of t/τ. Gives the cost, or NaN; and the iterations."""
        stretch = 1 if duration is None else duration / self.duration
        start = (states(np.append(0, self.fractions)) / self.units).ravel(), np.ravel(forces(self.fractions)), [stretch]
        found, stats = self.solver(x0=np.concatenate(start), p=parameters, **self.box), self.solver.stats()
        return float(found["f"]) if stats["success"] else np.nan, stats["iter_count"]

    def from_line(self, start, end, parameters=()):
        """With the forcing in the middle of its bounds."""
        low, high = self.bounds
        middle = np.where(np.isfinite(low) & np.isfinite(high), np.nan_to_num(low) / 2 + np.nan_to_num(high) / 2, 0)
        force = np.clip(middle, low + 1e-2, high - 1e-2)
        return self.solve(
            lambda s: start + s[:, None] * (end - start), lambda s: np.tile(force, len(s)), None, parameters
        )

    def from_solution(self, solution, parameters=()):
        duration = float(solution.duration)
        states, forces = (lambda s, f=f: np.asarray(f(duration * s)) for f in (solution.state, solution.forcing))
        return self.solve(states, forces, duration, parameters)
