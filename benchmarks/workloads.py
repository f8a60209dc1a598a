"""The benchmark's problems, each written once for any array library (`xp` is jax.numpy, numpy or casadi)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np

import jaxres


@dataclass(frozen=True)
class Workload:
    name: str
    ranges: dict[str, tuple[float, float]]
    drift: Callable  # (x, p, xp) -> f
    push: Callable  # (x, p, xp) -> the one column of B
    adjoint: Callable  # (x, G, F, p) -> −JᵀG, derived by hand for SciPy
    terminal: Callable  # (x, p) -> K
    start: Callable  # p -> x0
    duration: float
    targets: tuple[float, float]  # The least speed-up aimed for, over cold and over warm Fatrop.
    free: bool = False
    exact: Callable | None = None  # p -> effort
    peer_points: int = 4096  # Fewer where the peers are slow.
    order: int = 8  # Of the CasADi peers' step: whichever of 5 and 8 is faster.
    options: dict = field(default_factory=dict)  # For Fatrop and IPOPT.
    box: tuple | None = None  # The least and the most (τ, state), to keep a cold peer away from a singularity.
    end_guess: tuple[float, ...] | None = None  # Where the target is a point, a peer's cold start is the line to it.

    def family(self, **point):
        column = self.push(self.start([1.0] * len(point)), [1.0] * len(point), np)
        constant = set(column) == {0, 1}
        return jaxres.Problem(
            lambda t, x, p: self.drift(x, p, jnp),
            self.start(list(point.values())),
            lambda t, x, p: self.terminal(x, p),
            jaxres.FreeTime(self.duration) if self.free else self.duration,
            forced=[column.index(1)] if constant else None,
            input_matrix=None if constant else lambda t, x, p: self.push(x, p, jnp),
            args=list(point.values()),
        )

    def grid(self, points):
        side = round(points ** (1 / len(self.ranges)))
        return {name: np.linspace(*span, side) for name, span in self.ranges.items()}

    def path(self, points):
        """The grid's flat indices in an order in which each point neighbours the last, and the points themselves."""
        axes = list(self.grid(points).values())
        order = np.arange(np.prod([len(axis) for axis in axes])).reshape(-1, len(axes[-1]))
        order[1::2] = order[1::2, ::-1]
        values = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        return order.ravel(), values[order.ravel()]


def cart_pole(x, p, xp):
    s, c, w, m = xp.sin(x[1]), xp.cos(x[1]), x[3], p[0]
    mass = 1 + m * s**2
    return [x[2], w, m * s * (0.5 * w**2 + 9.81 * c) / mass, -s * (m * c * w**2 + 2 * (1 + m) * 9.81) / mass]


def cart_pole_push(x, p, xp):
    mass = 1 + p[0] * xp.sin(x[1]) ** 2
    return [0, 0, 1 / mass, -2 * xp.cos(x[1]) / mass]


def cart_pole_adjoint(x, g, force, p):
    s, c, w, m = np.sin(x[1]), np.cos(x[1]), x[3], p[0]
    mass, turn = 1 + m * s**2, c**2 - s**2
    cart = m * s * (0.5 * w**2 + 9.81 * c) + force
    pole = -s * (m * c * w**2 + 2 * (1 + m) * 9.81) - 2 * c * force
    cart_by_angle = m * (0.5 * c * w**2 + 9.81 * turn) - cart * 2 * m * s * c / mass
    pole_by_angle = -m * turn * w**2 - 2 * (1 + m) * 9.81 * c + 2 * s * force - pole * 2 * m * s * c / mass
    by_rate = m * s * w * (g[2] - 2 * c * g[3]) / mass
    return [0 * g[0], -(g[2] * cart_by_angle + g[3] * pole_by_angle) / mass, -g[0], -g[1] - by_rate]


WORKLOADS = {
    workload.name: workload
    for workload in [
        Workload(
            "duffing",
            {"omega": (1, 2)},
            lambda x, p, xp: [x[1], -0.3 * x[1] - p[0] ** 2 * x[0] - x[0] ** 3 / 2],
            lambda x, p, xp: [0, 1],
            lambda x, g, force, p: [(p[0] ** 2 + 1.5 * x[0] ** 2) * g[1], 0.3 * g[1] - g[0]],
            lambda x, p: [x[1] ** 2 / 2 + p[0] ** 2 * x[0] ** 2 / 2 + x[0] ** 4 / 8 - 3.6],
            lambda p: [1.0, 0.01],
            3.0,
            (10, 3),
        ),
        Workload(
            "isotonic",
            {"omega": (1.8, 2.1), "eta": (0.25, 0.35)},
            lambda x, p, xp: [x[1], -p[1] * x[1] - p[0] ** 2 * x[0] + 2 / x[0] ** 3],
            lambda x, p, xp: [0, 1],
            lambda x, g, force, p: [(p[0] ** 2 + 6 / x[0] ** 4) * g[1], p[1] * g[1] - g[0]],
            lambda x, p: [x[1] ** 2 / 2 + p[0] ** 2 * x[0] ** 2 / 2 + 1 / x[0] ** 2 - 3.6],
            lambda p: [1.0, 0.01],
            4.0,
            (5, 2),
            free=True,
            peer_points=256,
            # The line search crawls along the valley in τ, unless the watchdog takes full steps at once.
            options={"watchdog_shortened_iter_trigger": 1, "max_iter": 60},
            box=((1, [0.3, -10]), (20, [5, 10])),
            exact=lambda p: 2 * p[1] * (3.6 - p[0] ** 2 / 2 - 1.00005),
        ),
        Workload(
            "lorenz",
            {"x": (4, 6)},
            lambda x, p, xp: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
            lambda x, p, xp: [0, 1, 0],
            lambda x, g, force, p: [
                10 * g[0] - (28 - x[2]) * g[1] - x[1] * g[2],
                g[1] - 10 * g[0] - x[0] * g[2],
                x[0] * g[1] + 8 / 3 * g[2],
            ],
            lambda x, p: [x[0] + 10],
            lambda p: [p[0], 5.0, 20.0],
            1.0,
            (5, 2),
        ),
        Workload(
            "cart-pole",
            {"mass": (0.2, 0.4)},
            cart_pole,
            cart_pole_push,
            cart_pole_adjoint,
            lambda x, p: [x[0] - 1, x[1] - np.pi, x[2], x[3]],
            lambda p: [0.0, 0.0, 0.0, 0.0],
            2.0,
            (3, 1),
            order=5,
            end_guess=(1, np.pi, 0, 0),
        ),
    ]
}
