"""Looks between the nodes, where nothing holds a path inequality but the fineness of the mesh."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._methods.collocation.convergence import SHARE
from .._methods.collocation.path import CollocationPath
from .._methods.collocation.radau import WEIGHTS
from .._numerics.arrays import Scalar, constant, dot
from .._numerics.driver import add_at, fori_loop, on_host, pointwise, xp
from .._numerics.mesh import locate
from .._problem.field import Density
from .._problem.model import Force, Model, State, block_size
from .resolution import DENSE_BLOCKS, SAMPLES
from .tolerances import TOLERANCES

# Of each segment. The worst of a quintic lies within a few percent of its worst here.
_FRACTIONS = np.linspace(0, 1, 17)
_EVEN = 2**11  # Further times, for a small obstacle within a wide segment.
_HOST_AT_ONCE = 2**11  # Of those,
_TRACED_AT_ONCE = 2**8  # and under a trace, where every lane of a batch has its own.


class Violation(NamedTuple):
    excess: Float[Array, " n"]  # The worst in each segment, over its tolerance.
    saving: Float[Array, " n"]  # About how much of the cost it saves.


@pointwise(lambda model: DENSE_BLOCKS * block_size(model))
def _excess(model: Model, t: Scalar, x: State, force: Force) -> Density:
    return model.field.excess(t, x, force)


def _even_samples(model: Model) -> int:
    assert model.field.inequality is not None
    return SAMPLES if model.field.inequality.reads_time else _EVEN


def mesh_errors(excess: Float[Array, " *n"]) -> Float[Array, " *n"]:
    """The squares of the violations, which are summed along the path.

    The iteration may leave its own share of the tolerance in every segment on a limit. A finer mesh would only add
    more of those, so they do not count.
    """
    return xp.where(excess <= SHARE, 0, excess**2)


def violation_of(model: Model, path: CollocationPath, scale: State, rtol: float) -> Violation:
    assert path.node_densities is not None and model.field.inequality is not None
    times = model.times(path.edges, path.duration, _FRACTIONS)
    states, forces = path.at_fractions(model, _FRACTIONS)
    values = _excess(model, times, states, forces)
    worst = xp.max(values, axis=1)

    ends = model.excess(*(part[:, ::-8] for part in (times, states, forces)))
    sizes = xp.max(xp.abs(forces)) * xp.sum(xp.abs(ends.by_force), axis=-1)
    allowed = rtol * xp.max(
        TOLERANCES.breach_by_state * dot(xp.abs(ends.by_state), scale) + TOLERANCES.breach_by_force * sizes, axis=1
    )
    count, size = _even_samples(model), _HOST_AT_ONCE if on_host() else _TRACED_AT_ONCE

    def look(i: Array, found: Array) -> Array:
        s = (i * size + constant(np.arange(size) + 0.5)) / count
        k = locate(path.edges, s)[0]
        seen = _excess(model, path.duration * s, path.state(model, s), path.forcing(model, s))
        return add_at(found, k, xp.where(seen > 2 * xp.maximum(worst, allowed)[k], seen, 0))

    worst = xp.maximum(worst, fori_loop(0, count // size, look, xp.zeros_like(worst)))
    widths = path.duration * xp.diff(path.edges)[:, None]
    masses = widths * xp.sum(constant(WEIGHTS)[None, :, None] * path.node_densities, axis=1)
    # The mean where it is broken, since at a touch the whole mass belongs there.
    mean = xp.sum(xp.maximum(values, 0), axis=1) / xp.maximum(
        xp.sum(xp.where(values > 0, 1, xp.zeros_like(values)), axis=1), 1
    )
    return Violation(xp.max(xp.where(worst <= 0, 0, worst / allowed), axis=1), xp.sum(masses * mean, axis=1))
