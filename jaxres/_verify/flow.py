"""The equations linearised about the solution's path, solved on each window with matrices, or without them.

The state equation becomes linear too, as one Newton step from the solution's own path. That step is the true gap
between the two paths, but for a term in its square. States are in units of their size, and costates in the inverse.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, by_precision, constant, epsilon, ratio
from .._numerics.driver import kernel, on_host, xp
from .._problem.model import Model, State
from .candidate import Candidate
from .lobatto import apply, product
from .nodes import Nodes, Windows, each, is_dense, scaled
from .rule import rule_of
from .stages import solve_stages, solve_step
from .stretch import Stretch
from .switches import Switches, find_switches
from .waveforms import waveform_on

_AT_ONCE = 2**17  # The most entries of the windows' matrices that the host holds together: what fits in a cache.
_ROUNDINGS = 8  # Of a state, as a solution gives it.
_ITERATIONS = 60  # Enough for h·|J| up to about 5. A window that needs more is split.
_CONVERGED = 1e-10, 1e-5  # The relative change at which the iteration stops: in float64, and in float32.


@kernel
def _iterate(
    shared: tuple[Model, State], width: Scalar, times: Array, points: Array, known: Array, *, backward: bool
) -> Float[Array, "q d"]:
    """Solves y = known + h·A·Jy on one window by Picard iteration. NaN if that does not converge."""
    d, rule = known.shape[1], rule_of(shared[0])
    tableau = constant(rule.backward if backward else rule.forward)
    rates = jax.vmap(lambda t, x, force: scaled(*shared, t)(x, force))
    linear = (jax.vjp if backward else jax.linearize)(lambda x: rates(times, x, points[:, d:]), points[:, :d])[1]

    def improve(carry: tuple) -> tuple:
        y, _, count = carry
        new = known + width * tableau @ (linear(y)[0] if backward else linear(y))
        return new, jnp.abs(new - y).max() <= by_precision(*_CONVERGED) * jnp.abs(new).max(), count + 1

    y, converged, _ = jax.lax.while_loop(lambda c: ~c[1] & (c[2] < _ITERATIONS), improve, (known, False, 0))
    return jnp.where(converged, y, jnp.nan)


class _Flow(Nodes):
    rates: Float[Array, "w q d"]
    switches: Switches | None = None
    stretch: Stretch | None = None

    def __init__(self, candidate: Candidate, windows: Windows):
        super().__init__(candidate.model, candidate.scale, windows)
        self.candidate, self.own = candidate, np.arange(self.d) < candidate.model.size
        self.waveform = waveform_on(candidate.model, windows)

    def sized(self, shapes: Float[Array, "w q s"]) -> Float[Array, "w q s p"]:
        """Orthonormal `shapes` as variations of F, of size `unit`, in each input that is not on a bound."""
        return self.candidate.unit * shapes[..., None] * self.candidate.is_free(self.windows.forces)[:, :, None]

    @property
    def local_shapes(self) -> Float[Array, "w q s"]:
        """Orthonormal, and each within one window."""
        return ratio(self.windows.rule.shapes[None], xp.sqrt(self.windows.widths)[:, None, None])

    @property
    def rounding(self) -> Float[Array, "w d"]:
        """Of the solution's state at the start of each window: its own, and that of the time at which it is read."""
        blur = self.candidate.blur(self.windows.edges[:-1, None])
        return _ROUNDINGS * epsilon() * xp.abs(self.points[:, 0, : self.d]) + blur * xp.abs(self.rates[:, 0])

    def defects(self, rates: Float[Array, "w q d"]) -> Float[Array, "w q d"]:
        """How far the solution's state is from the integral of its rate."""
        states, windows = self.points[..., : self.d], self.windows
        defects = states[:, :1] - states + windows.widths[:, None, None] * product(windows.rule.forward, rates)
        return xp.where(self.own, defects, 0)


class Dense(_Flow):
    """Solves for the response of each window to every displacement.

    Attributes:
        rates: f + BF on the solution's path.
        finite: Whether those and J are.
        gaps: The replay less that path, where the two start each window together.
        steps: What `across` and `back` need, with a row for each window.
        responses: Of x at each node to its own start in the window, to the `variations` of F, and to any `stretch`.
    """

    def __init__(self, candidate: Candidate, windows: Windows, known: dict[bytes, Any]):
        super().__init__(candidate, windows)
        d, (self.rates, jacobians) = self.d, self._rates_and_jacobians()
        self.jacobians, self.matrices = jacobians[..., :d], jacobians[..., d:]
        self.finite = xp.isfinite(self.rates).all() & xp.isfinite(jacobians).all()
        self.variations = self.sized(self.local_shapes if self.waveform is None else self.waveform.shapes)
        self.switches = find_switches(candidate, windows, self.matrices)
        if self.switches is not None:
            self.variations = self.switches.variations(self.variations)
        controls = (self.matrices[..., None, :] * self.variations[:, :, None]).reshape(*self.rates.shape, -1)
        if self.waveform is not None and candidate.model.free:
            self.stretch = Stretch(self)
            controls = xp.concatenate([controls, self.stretch.source[..., None]], axis=-1)
        widths = windows.widths[:, None, None, None]
        solved = self._solve_all(known, widths * self.jacobians, widths * controls, self.defects(self.rates))
        self.responses, self.gaps, self._adjoints = solved[..., : -d - 1], solved[..., -d - 1], solved[..., -d:]
        self.steps = (self.responses[:, -1, :, :d],)

    def _rates_and_jacobians(self) -> tuple[Float[Array, "w q d"], Float[Array, "w q d d+p"]]:
        candidate = self.candidate
        if self.windows is not candidate.segments or candidate.linearised is None:
            return self.linearised()
        (rates, jacobians), scale = candidate.linearised, candidate.scale
        return rates / scale, jacobians * (xp.append(scale, xp.ones(candidate.model.field.inputs)) / scale[:, None])

    def _solve_all(self, known: dict[bytes, Any], *rows: Array) -> Array:
        """The host takes as many windows at once as fit in a cache."""
        if not on_host():
            return each(lambda *row: self._solve(*(array[None] for array in row))[0], *rows)
        count, q, d = self.rates.shape
        size, solved = max(_AT_ONCE // (q * d) ** 2, 1), []
        for first in range(0, count, size):
            times = self.windows.times[first : first + size].tobytes()
            solved.append(known[times] if times in known else self._solve(*(a[first : first + size] for a in rows)))
            if self.waveform is None:  # Its variations depend on the other windows.
                known[times] = solved[-1]
        return xp.concatenate(solved)

    def _solve(self, jacobians: Array, controls: Array, defects: Array) -> Array:
        w, q, d = defects.shape
        integrated = product(self.windows.rule.forward, controls.reshape(w, q, -1)).reshape(w, q, d, -1)
        known = xp.concatenate([xp.broadcast_to(np.eye(d), (w, q, d, d)), integrated, defects[..., None]], axis=-1)
        return xp.concatenate((solve_step if self.candidate.model.is_map else solve_stages)(jacobians, known), axis=-1)

    def across(self, step: Any, starts: Float[Array, "d r"]) -> Float[Array, "d r"]:
        """ε at the end of one window."""
        return product(step[0], starts)

    def back(self, step: Any, end: State) -> State:
        """G at the start of one window."""
        return apply(step[0].T, end)

    def tangents(self, starts: Float[Array, "w d r"]) -> Float[Array, "w q d r"]:
        return product(self.responses[..., : self.d], starts[:, None])

    def costates(self, ends: Float[Array, "w d"]) -> Float[Array, "w q d"]:
        return apply(self._adjoints, ends[:, None])

    def rates_at(self, gaps: Float[Array, "w q d"]) -> Float[Array, "w q d"]:
        return self.rates + apply(self.jacobians, gaps)

    def input_gradients(self, costates: Float[Array, "w q d"]) -> Float[Array, "w q p"]:
        """BᵀG."""
        return apply(self.matrices.mT, costates)

    def input_terms(self, forces: Float[Array, "w q p"]) -> Float[Array, "w q d"]:
        """BF."""
        return apply(self.matrices, forces)

    def input_gradient_sizes(self, sizes: State) -> Float[Array, "w q p"]:
        """Of the terms of BᵀG, for a G of these `sizes`."""
        return apply(xp.abs(self.matrices.mT), sizes)

    def jacobian_changes(self) -> Float[Array, "w q-1 d d"]:
        """How J changes from each node to the next, but for its own dependence on t and μ."""
        before = self.jacobians
        if self.candidate.model.field.reads_time or self.windows.densities is not None:
            before = self.linearised(xp.roll(self.windows.given, -1, axis=1))[1][..., : self.d]
        return self.jacobians[:, 1:] - before[:, :-1]


class MatrixFree(_Flow):
    """The same by products with J alone, one window and one vector at a time."""

    def __init__(self, candidate: Candidate, windows: Windows):
        super().__init__(candidate, windows)
        self.steps = windows.widths, windows.given, self.points
        (self.rates, _), (changes, _) = self.products(0 * windows.states, 1 + 0 * self.points)
        self.finite = xp.isfinite(self.rates).all() & xp.isfinite(changes).all()
        if self.waveform is not None and candidate.model.free:
            self.stretch = Stretch(self)
        self.gaps = each(lambda *row: self.solve(row[:-1], row[-1]), *self.steps, self.defects(self.rates))

    def solve(self, step: Any, known: Array, backward: bool = False) -> Float[Array, "q d"]:
        return _iterate(self.shared, *step, known + xp.zeros((self.points.shape[1], self.d)), backward=backward)

    def _tangents(self, step: Any, starts: Float[Array, "d r"]) -> Float[Array, "q d r"]:
        return xp.moveaxis(each(lambda start: self.solve(step, start), starts.T), 0, -1)

    def across(self, step: Any, starts: Float[Array, "d r"]) -> Float[Array, "d r"]:
        return self._tangents(step, starts)[-1]

    def back(self, step: Any, end: State) -> State:
        return self.solve(step, end, backward=True)[0]

    def tangents(self, starts: Float[Array, "w d r"]) -> Float[Array, "w q d r"]:
        return each(lambda *row: self._tangents(row[:-1], row[-1]), *self.steps, starts)

    def costates(self, ends: Float[Array, "w d"]) -> Float[Array, "w q d"]:
        return each(lambda *row: self.solve(row[:-1], row[-1], backward=True), *self.steps, ends)

    def rates_at(self, gaps: Float[Array, "w q d"]) -> Float[Array, "w q d"]:
        return self.rates + self.products(0 * gaps, xp.concatenate([gaps, 0 * self.windows.forces], axis=-1))[1][0]

    def input_gradients(self, costates: Float[Array, "w q d"]) -> Float[Array, "w q p"]:
        return self.products(costates, 0 * self.points)[0][1][..., self.d :]

    def input_gradient_sizes(self, sizes: State) -> Float[Array, "w q p"]:
        return xp.abs(self.input_gradients(sizes + 0 * self.rates))

    def input_terms(self, forces: Float[Array, "w q p"]) -> Float[Array, "w q d"]:
        return self.products(0 * self.rates, xp.concatenate([0 * self.rates, forces], axis=-1))[1][0]


Flow = Dense | MatrixFree


def linearise(candidate: Candidate, windows: Windows, known: dict[bytes, Any]) -> Flow:
    """On the host, `known` keeps the costly windows from one round of refinement to the next."""
    return Dense(candidate, windows, known) if is_dense(candidate.model) else MatrixFree(candidate, windows)
