"""Starts that go round whatever the best path so far goes over. Only on the host.

A random curve is scaled by how far the path moves in each state. So where the path keeps to a line or a plane, as on a
ridge between two wells, those curves keep to it as well, and that they agree says nothing of what lies to either side.
"""

import numpy as np
from jaxtyping import Array, Float

from .._methods.collocation.expansion import linearise
from .._methods.collocation.scaling import Couplings
from .._methods.interface import Seed
from .._numerics.driver import xp
from .._numerics.mesh import gauss, within
from .._problem.model import Model

_WIDTH = 0.5  # Of a detour, as a share of the path's length. A half circle has this.


def _reach(model: Model, path: Seed, times: Float[Array, "n q"]) -> Float[Array, " d"]:
    """How far one forcing moves each of the user's states, in a time too short for any of them to relax."""
    assert path.states is not None
    jacobians = linearise(model, times, path.states, path.force).jacobian[:, :, : model.size]
    sizes = np.abs(np.nan_to_num(jacobians, posinf=0, neginf=0)).max(axis=(0, 1))
    by_state, by_force = sizes[:, : model.size], sizes[:, -model.field.inputs :]
    fastest = max(np.sqrt((by_state * by_state.T).max()), 1 / path.duration)
    return Couplings(by_state, by_force, xp.full(model.size, fastest)).moves(xp.ones(model.field.inputs))


def detours(model: Model, path: Seed) -> list[Float[Array, "n q d"]]:
    """The states of arcs between the ends of `path`, to both sides of it.

    They bend along its own main bend, and along all the other directions at once. A single input has no choice of a
    direction to push in, and gets none.
    """
    assert path.states is not None
    if model.field.inputs < 2:
        return []
    s = within(path.edges, gauss(path.states.shape[1])[0])
    reach = _reach(model, path, path.duration * s)
    own = path.states[..., : model.size][..., reach > 0]
    if own.shape[2] < 2 or not np.ptp(own, axis=(0, 1)).any():
        return []
    points = (own / reach[reach > 0]).reshape(s.size, -1)
    axes = np.linalg.eigh(np.cov(points.T))[1].T[::-1]
    length = np.ptp(points @ axes[0])
    line = path.states[0, 0] + s[..., None] * (path.states[-1, -1] - path.states[0, 0])
    normals = [group.sum(axis=0) / np.sqrt(len(group)) for group in (axes[1:2], axes[2:]) if len(group)]
    found = []
    for normal in normals:
        bend = np.zeros(model.x0.size)
        bend[np.flatnonzero(reach)] = _WIDTH * length * normal * reach[reach > 0]
        found += [(line + side * np.sin(np.pi * s)[..., None] * bend).astype(line.dtype) for side in (1, -1)]
    return found
