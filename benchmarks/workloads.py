"""The benchmark's problems, each written once for any array library (`xp` is jax.numpy, numpy or casadi)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

# A factor all but 1, new in each process, so that no cache of compiled programs has seen the model before.
SALT = 1 + np.random.default_rng().integers(1, 10**6).item() * 2.0**-52


@dataclass(frozen=True)
class Workload:
    name: str
    ranges: dict[str, tuple[float, float]]
    drift: Callable  # (x, p, xp) -> f
    push: Callable  # (x, p, xp) -> the columns of B
    terminal: Callable  # (x, p) -> K
    start: Callable  # p -> x0
    duration: Callable  # p -> τ, or its guess if it is free
    free: bool = False
    inequality: Callable | None = None  # (x, p) -> what must stay at or below zero along the path
    aspect: float = 1.0  # Of a grid of two parameters: the values of the first over those of the second.
    exact: Callable | None = None  # p -> the least effort
    exact_forcing: Callable | None = None  # (x, p) -> F, which is optimal if it ends on first meeting the target
    order: int = 8  # Of the CasADi peers' step: whichever of 5 and 8 is faster.
    fewest: int = 1  # Of the CasADi peers' intervals.
    options: dict = field(default_factory=dict)  # For Fatrop and IPOPT.
    sketch: tuple | None = None  # States that a peer's cold start passes after x0. Without them it is the free motion.

    def family(self, **point):
        import jax.numpy as jnp  # Here, as a peer's process has no JAX.

        import jaxres

        p, ones = [point[name] for name in self.ranges], [1.0] * len(point)
        columns = self.push(self.start(ones), ones, np)
        constant = all(set(column) == {0, 1} for column in columns)
        return jaxres.Problem(
            lambda t, x, p: [SALT * rate for rate in self.drift(x, p, jnp)],
            self.start(p),
            lambda t, x, p: [SALT * gap for gap in self.terminal(x, p)],
            jaxres.FreeTime(self.duration(p)) if self.free else self.duration(p),
            forced=[column.index(1) for column in columns] if constant else None,
            input_matrix=None if constant else lambda t, x, p: self.push(x, p, jnp)[0],
            path_inequality=self.inequality and (lambda t, x, force, p: self.inequality(x, p)),
            args=p,
        )

    def grid(self, points):
        """Even values of each parameter, whose product has about this many points."""
        sides = [points] if len(self.ranges) == 1 else np.sqrt([points * self.aspect, points / self.aspect])
        return {name: np.linspace(*self.ranges[name], round(n)) for name, n in zip(self.ranges, sides, strict=True)}

    def lines(self, points):
        """The grid as peers walk it: [line, point on it, parameter]. The first parameter falls along each line."""
        table = np.stack(np.meshgrid(*self.grid(points).values(), indexing="ij"), -1)
        return np.stack([as_lines(table[..., i]) for i in range(len(self.ranges))], -1)


def as_lines(values):
    """Values on a grid, in the order of `Workload.lines`."""
    return np.atleast_2d(values[::-1].T)


def cart_pole(x, p, xp):
    s, c, w, m = xp.sin(x[1]), xp.cos(x[1]), x[3], p[0]
    mass = 1 + m * s**2
    return [x[2], w, m * s * (0.5 * w**2 + 9.81 * c) / mass, -s * (m * c * w**2 + 2 * (1 + m) * 9.81) / mass]


def cart_pole_push(x, p, xp):
    mass = 1 + p[0] * xp.sin(x[1]) ** 2
    return [[0, 0, 1 / mass, -2 * xp.cos(x[1]) / mass]]


def round_the_disc(p):
    """The effort of the shortest path at an even speed: two tangents, and the arc between them."""
    height, radius = abs(p[0]), p[1]
    distance = np.hypot(2, height)
    arc = 2 * radius * (np.arctan2(2, height) - np.arccos(radius / distance))
    return (4 if height >= radius else 2 * np.sqrt(distance**2 - radius**2) + arc) ** 2 / 2


# The line search crawls along a nearly flat valley, such as a free τ or the moment of an escape, unless the watchdog
# takes full steps at once.
VALLEY = {"watchdog_shortened_iter_trigger": 1, "max_iter": 60}

WORKLOADS = {
    workload.name: workload
    for workload in [
        Workload(
            "duffing",
            {"omega": (1, 2)},
            lambda x, p, xp: [x[1], -0.3 * x[1] - p[0] ** 2 * x[0] - x[0] ** 3 / 2],
            lambda x, p, xp: [[0, 1]],
            lambda x, p: [x[1] ** 2 / 2 + p[0] ** 2 * x[0] ** 2 / 2 + x[0] ** 4 / 8 - 3.6],
            lambda p: [1.0, 0.01],
            lambda p: 3.0,
        ),
        Workload(
            "isotonic",
            {"omega": (1.8, 2.1), "eta": (0.25, 0.35)},
            lambda x, p, xp: [x[1], -p[1] * x[1] - p[0] ** 2 * x[0] + 2 / x[0] ** 3],
            lambda x, p, xp: [[0, 1]],
            lambda x, p: [x[1] ** 2 / 2 + p[0] ** 2 * x[0] ** 2 / 2 + 1 / x[0] ** 2 - 3.6],
            lambda p: [1.0, 0.01],
            lambda p: 4.0,
            free=True,
            options=VALLEY,
            exact=lambda p: 2 * p[1] * (3.6 - p[0] ** 2 / 2 - 1.00005),
            exact_forcing=lambda x, p: [2 * p[1] * x[1]],
        ),
        Workload(
            "lorenz",
            {"x": (4, 6)},
            lambda x, p, xp: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
            lambda x, p, xp: [[0, 1, 0]],
            lambda x, p: [x[0] + 10],
            lambda p: [p[0], 5.0, 20.0],
            lambda p: 1.0,
            fewest=20,  # 18 are so nearly inaccurate that they need a tighter tolerance, which is slower.
        ),
        Workload(
            "cart-pole",
            {"mass": (0.2, 0.4)},
            cart_pole,
            cart_pole_push,
            lambda x, p: [x[0] - 1, x[1] - np.pi, x[2], x[3]],
            lambda p: [0.0, 0.0, 0.0, 0.0],
            lambda p: 2.0,
            order=5,
            sketch=([1, np.pi, 0, 0],),
        ),
        Workload(
            "escape",  # Maier and Stein's field, from a stable point to the saddle.
            {"beta": (1, 10), "tau": (3, 16)},
            lambda x, p, xp: [x[0] - x[0] ** 3 - p[0] * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]],
            lambda x, p, xp: [[1, 0], [0, 1]],
            lambda x, p: [x[0], x[1]],
            lambda p: [-1.0, 0.0],
            lambda p: p[1],
            aspect=37 / 27,
            options=VALLEY,
            fewest=28,  # 18 are accurate, but their error ripples the valley, and Fatrop is then slower or hangs.
            sketch=([-0.5, 0.3], [0, 0]),  # Off the axis, which a solver never leaves although it can be a saddle.
        ),
        Workload(
            "speed-limit",  # From rest in one well to rest in the other.
            {"limit": (0.75, 0.85)},
            lambda x, p, xp: [x[1], -0.3 * x[1] + x[0] - x[0] ** 3],
            lambda x, p, xp: [[0, 1]],
            lambda x, p: [x[0] - 1, x[1]],
            lambda p: [-1.0, 0.0],
            lambda p: 3.0,
            inequality=lambda x, p: [x[1] - p[0]],
            order=5,
            sketch=([0, 0.7], [1, 0]),
        ),
        Workload(
            "disc",  # Round an obstacle, on whichever side is shorter.
            {"centre": (-1.05, 1), "radius": (0.6, 1.1)},
            lambda x, p, xp: [0 * x[0], 0 * x[1]],
            lambda x, p, xp: [[1, 0], [0, 1]],
            lambda x, p: [x[0] - 2, x[1]],
            lambda p: [-2.0, 0.0],
            lambda p: 1.0,
            inequality=lambda x, p: [p[1] ** 2 - x[0] ** 2 - (x[1] - p[0]) ** 2],
            order=5,
            exact=round_the_disc,
            sketch=([0, -0.5], [2, 0]),
        ),
        Workload(
            "turn",  # Bryson and Denham's limit of the second order: a boundary arc, a touch, and then no contact.
            {"limit": (0.05, 0.3)},
            lambda x, p, xp: [x[1], 0 * x[0]],
            lambda x, p, xp: [[0, 1]],
            lambda x, p: [x[0], x[1] + 1],
            lambda p: [0.0, 1.0],
            lambda p: 1.0,
            inequality=lambda x, p: [x[0] - p[0]],
            order=5,
            sketch=([0.05, 0], [0, -1]),
        ),
    ]
}
