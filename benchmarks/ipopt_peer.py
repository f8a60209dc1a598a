"""IPOPT through CasADi, by Radau collocation on an even mesh: what a user would write for one new problem."""

import casadi as ca
import numpy as np

STAGES = 4
OPTIONS = {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 500}}


class Collocated:
    """`rate(t, x, F, p)`, `terminal(t, x, p)` and `start(p)` give lists. The last parameter is τ, or its guess."""

    def __init__(self, rate, terminal, start, inputs, parameters, segments, free=False, bound=None):
        nodes = ca.collocation_points(STAGES, "radau")
        slopes, _, weights = (np.array(part) for part in ca.collocation_coeff(nodes))
        self.fractions = ((np.arange(segments)[:, None] + nodes) / segments).ravel()
        p, factor = ca.SX.sym("p", parameters), ca.SX.sym("factor")
        end, duration = ca.vcat(start(p)), factor * p[-1]
        self.size = end.numel()
        x, force = ca.SX.sym("x", self.size, segments * STAGES), ca.SX.sym("F", inputs, segments * STAGES)
        defects, width = [], duration / segments
        for k in range(0, segments * STAGES, STAGES):
            own = range(k, k + STAGES)
            rates = [ca.vcat(rate(duration * self.fractions[i], x[:, i], force[:, i], p)) for i in own]
            defects.append(ca.vec(ca.horzcat(end, x[:, own]) @ slopes - width * ca.hcat(rates)))
            end = x[:, own[-1]]
        effort = width * ca.sum1(force**2) @ np.tile(weights.ravel(), segments) / 2
        constraints = ca.vcat([*defects, *terminal(duration, end, p)])
        problem = {"x": ca.vertcat(ca.vec(x), ca.vec(force), factor), "p": p, "f": effort, "g": constraints}
        self.solver = ca.nlpsol("peer", "ipopt", problem, OPTIONS)
        limits = np.append(np.full(x.numel(), np.inf), np.full(force.numel(), bound or np.inf))
        self.box = {"lbx": np.append(-limits, 0.05 if free else 1), "ubx": np.append(limits, 20 if free else 1)}

    def solve(self, parameters, path, forces=None):
        """From states and forces that are spread evenly in time. Gives the effort, or NaN, and the same two again."""
        count = len(self.fractions)
        forces = np.zeros((1, (len(self.box["lbx"]) - 1) // count - self.size)) if forces is None else forces
        guess = [resampled(values, np.linspace(0, 1, len(values)), self.fractions).ravel() for values in (path, forces)]
        found = self.solver(x0=np.concatenate([*guess, [1]]), p=parameters, lbg=0, ubg=0, **self.box)
        parts = np.split(np.array(found["x"])[:-1, 0], [count * self.size])
        even = (resampled(part.reshape(count, -1), self.fractions, np.linspace(0, 1, 4 * count)) for part in parts)
        return float(found["f"]) if self.solver.stats()["success"] else np.nan, *even


def resampled(values, old, new):
    return np.column_stack([np.interp(new, old, column) for column in np.transpose(values)])
