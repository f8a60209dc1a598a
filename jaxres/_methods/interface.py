"""What `solve` asks of a method."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import primal_dtype_to_tangent_dtype
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Scalar, T, constant
from .._numerics.mesh import Edges, uniform
from .._problem.model import Model
from .._problem.results import succeeded
from .._problem.solution import Outcome, Solution

MODES = 12


class Seed(NamedTuple):
    """A forcing to start from, as its values at the Gauss nodes of a mesh."""

    edges: Edges
    duration: Scalar
    force: Float[Array, "n q p"]
    bend: Scalar  # The derivative by log τ of the effort's slope, where a minimum in τ is known to be near; else zero.


class Kick(NamedTuple):
    """A smooth random addition to the first step, which breaks any symmetry that could hold descent on a saddle."""

    size: Scalar  # Relative to the step.
    modes: Float[Array, "modes p"]  # The weights of cosines.
    lead: Scalar  # A factor on the step itself: the best path may set out against the linear prediction.
    scout: Flag  # Whether to look for a lower minimum should the problem prove strongly nonlinear.


class Start(NamedTuple):
    seed: Seed | None  # None: from zero forcing.
    guide: Solution | None  # The guess, when it is a whole solution.
    kicks: Kick  # One for each start, along a leading axis.


def cold_seed(model: Model, segments: int, points: int) -> Seed:
    return Seed(
        uniform(segments), model.duration, constant(np.zeros((segments, points, model.field.inputs))), constant(0)
    )


def draw_kicks(starts: int, inputs: int, key: Array | None, scout: bool) -> Kick:
    """The first kick is slight, so that start is the plain one. The others range from gentle to several steps."""
    size = np.append(1e-3, np.geomspace(0.1, 3, starts - 1))
    lead = np.cos(2.4 * np.arange(starts)) * np.append(1, np.minimum(2 * size[1:], 1))
    shape = (starts, MODES, inputs)
    modes = np.random.RandomState(0).standard_normal(shape) if key is None else jax.random.normal(key, shape)
    modes = modes * constant((1 + np.arange(MODES)) ** -0.5)[None, :, None]
    return Kick(constant(size), modes, constant(lead), (np.arange(starts) == 0) & scout)


def rank(outcome: Outcome) -> Array:
    """Lower is better. Failures tie, so the first of them, the plain start, is the one reported."""
    return jnp.where(succeeded(outcome.result), outcome.effort, jnp.inf)


def zero_tangent(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, primal_dtype_to_tangent_dtype(leaf.dtype)), tree)


class Method(eqx.Module):
    @abc.abstractmethod
    def _run(self, model: Model, start: Start) -> tuple[Outcome, tuple[Outcome, ...]]:
        """The best outcome, and those of the other starts. Outside a trace, this does whatever it takes."""

    @abc.abstractmethod
    def _tangent(self, model: Model, outcome: Outcome, change: Model) -> Outcome:
        """The derivative of `outcome` as `model` moves by `change`, from the optimality conditions."""
