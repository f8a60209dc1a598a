"""Looks densely for what a mesh steps over: a narrow pulse in t, or a fast term that only a derivative feels.

Halving a segment finds nothing that lies between the nodes of both halves. So the function is compared, at many times,
with the polynomial through its own values in each segment.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._methods.interface import PolynomialPath
from .._numerics.arrays import Scalar, constant, epsilon, ratio
from .._numerics.driver import add_at, fori_loop, on_host, pointwise, xp
from .._numerics.mesh import gauss, locate, piecewise, uniform, within
from .._problem.model import Force, Model, State, block_size
from .derivative import along

SAMPLES = 2**15  # Any feature wider than τ/32,768 holds one.
_AUTONOMOUS_SAMPLES = 2**11  # For a derivative that can vary only through the state.
_HOST_NUMBERS = 2**17  # In one pass,
_TRACED_NUMBERS = 2**12  # and under a trace, where every lane of a batch has its own.
_BISECTED = gauss(10)[0]  # What a polynomial through these nodes follows, a bisected segment sees;
_WHOLE = gauss(7)[0]  # and through these, the segment itself.
DENSE_BLOCKS = 8  # A call takes this many times the points of one that serves a mesh.
_SMOOTH_SEGMENTS = 64  # What polynomials follow on this many, the bisection of any first mesh sees.
_NEGLIGIBLE = 1e-2  # Of the tolerance.
_ROUNDINGS = 100  # Of the function's size, in that polynomial.


def _interpolation_errors(
    model: Model, function: Callable, path: PolynomialPath, nodes: np.ndarray, samples: int
) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
    """Over each segment, the integrals of |g − its polynomial| and of |g|, for g = `function(segment, fraction)`."""
    n = len(path.edges) - 1
    segments = xp.broadcast_to(xp.arange(n)[:, None], (n, len(nodes)))
    values = function(segments, within(constant([0, 1]), nodes).repeat(n, axis=0))
    d = values.shape[2]
    noise = _ROUNDINGS * epsilon() * xp.max(xp.abs(values), axis=1)
    if model.field.clock is not None:  # A late start rounds t itself.
        slopes = ratio(xp.ptp(values, axis=1), path.duration * xp.diff(path.edges)[:, None])
        noise += model.field.clock.margin(0) * (slopes + xp.mean(slopes, axis=0)[None])
    numbers = _HOST_NUMBERS if on_host() else _TRACED_NUMBERS
    size = min(samples, 1 << max(numbers // d, 64).bit_length() - 1)

    def look(i: Any, errors: Array) -> Array:
        k, fraction = locate(path.edges, (i * size + constant(np.arange(size) + 0.5)) / samples)
        gap = xp.abs(function(k, fraction) - piecewise(nodes, values, k, fraction))
        return add_at(errors, k, xp.where(gap > noise[k], gap, 0))

    errors = fori_loop(0, samples // size, look, xp.zeros((n, d), values.dtype))
    widths = path.duration * xp.diff(path.edges)
    return errors * (path.duration / samples), xp.mean(xp.abs(values), axis=1) * widths[:, None]


def _time(model: Model, path: PolynomialPath, k: Array, fraction: Array) -> Array:
    if (clock := model.field.jumping) is not None:
        return clock(path.duration * path.edges[k], path.duration * (path.edges[k + 1] - path.edges[k]), fraction)
    return path.duration * (path.edges[k] + fraction * (path.edges[k + 1] - path.edges[k]))


@pointwise(lambda model: DENSE_BLOCKS * block_size(model))
def _rate(model: Model, t: Scalar, x: State, force: Force) -> State:
    return model.field(t, x, force)


def _errors_in_time(model: Model, path: PolynomialPath) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
    middles, force = (path.states[:-1] + path.states[1:]) / 2, model.clip(xp.mean(path.force, axis=1))

    def rate(k: Array, fraction: Array) -> Array:
        return _rate(model, _time(model, path, k, fraction), middles[k], force[k])

    return _interpolation_errors(model, rate, path, _BISECTED, SAMPLES)


def unseen_in_time(model: Model, path: PolynomialPath) -> Float[Array, "n d"]:
    """How far the field's own dependence on t may move the state in each segment, beyond what its steps see."""
    return _errors_in_time(model, path)[0]


def unseen_in_shapes(model: Model, path: PolynomialPath, dense: bool) -> Float[Array, " n"]:
    """The relative error that each segment leaves in the worst shape of a basis, used or not."""
    shapes = model.shapes
    assert shapes is not None

    def values(k: Array, fraction: Array) -> Array:
        return shapes.at(_time(model, path, k, fraction))

    return _relative(*_interpolation_errors(model, values, path, _BISECTED, SAMPLES if dense else _AUTONOMOUS_SAMPLES))


def _relative(errors: Float[Array, "n d"], size: Float[Array, "n d"]) -> Float[Array, " n"]:
    return xp.max(ratio(errors, xp.sum(size + errors, axis=0)[None]), axis=1)


def is_smooth_in_time(model: Model, rtol: float, longest: float) -> bool:
    """Whether the field has no narrow feature, at a state near x0. A free duration counts as `longest`. Host only."""
    random, (d, p) = np.random.RandomState(0), (model.x0.size, model.field.inputs)
    state = model.x0 + (np.abs(model.x0).max() or 1) * random.uniform(0.1, 0.2, d)
    segments = _SMOOTH_SEGMENTS + model.breaks
    states, force = np.tile(state, (segments + 1, 1)), np.ones((segments, 1, p))
    duration = xp.maximum(model.duration, longest * model.free)
    path: Any = SimpleNamespace(
        edges=model.aligned(uniform(segments), duration), duration=duration, states=states, force=force
    )
    errors, size = (part.sum(axis=0) for part in _errors_in_time(model, path))
    return bool(np.all(errors <= _NEGLIGIBLE * rtol * size))


@pointwise(lambda shared: DENSE_BLOCKS * block_size(shared[0]))
def _response(shared: tuple[Model, tuple], t: Scalar, x: State, force: Force) -> State:
    model, probe = shared
    return along(lambda field: field(t, x, force), model.field, probe)


def unseen_in_derivative(model: Model, path: PolynomialPath, probe: tuple) -> Float[Array, " n"]:
    """The relative error that each segment leaves in the field's derivative along `probe`.

    That has a move, or None, for each leaf of the field.
    """
    if model.is_map:
        return xp.zeros_like(path.edges[1:])

    def response(k: Array, fraction: Array) -> Array:
        x = path.states[k] + fraction[..., None] * (path.states[k + 1] - path.states[k])
        force = piecewise(gauss(path.force.shape[1])[0], path.force, k, fraction)
        return _response((model, probe), _time(model, path, k, fraction), x, force)

    errors, size = _interpolation_errors(
        model, response, path, _WHOLE, SAMPLES if model.field.reads_time else _AUTONOMOUS_SAMPLES
    )
    return _relative(errors, size)
