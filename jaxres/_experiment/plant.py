"""A model as a plant: with its free values settled, and without what only a design heeds."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numerics.arrays import Scalar, dot
from .._problem.field import Terminal
from .._problem.model import Force, Model, State
from .._problem.problem import Problem
from .._problem.solution import Solution


def as_given(plant: Model, t: Scalar) -> Scalar:
    """The time as a user's function takes it: for a map, the integer k."""
    return jnp.round(t).astype(int) if plant.is_map else t


def refuse_map(model: Model, name: str, function: str, instead: str) -> None:
    if model.is_map:
        raise ValueError(f"`{name}` is a map, with `Steps`, which {function} cannot take. {instead}")


def forced_rates(plant: Model, t: Scalar, x: State, force: Force) -> Float[Array, " d+1"]:
    """Of the state and of the effort, under as much of `force` as the plant's bounds allow."""
    force = plant.clip(force)
    return jnp.append(plant.field(t, x, force), dot(force, force) / 2)


def watched_rates(plant: Model, t: Scalar, x: State, force: Force) -> Float[Array, " d+2"]:
    """Those, and then K, which is integrated only so that the error control makes the steps follow it."""
    return jnp.append(forced_rates(plant, t, x, force), plant.terminal(t, x))


def settled(model: Model, forcing: Any, name: str = "plant") -> Model:
    """With the values that a solution found in place of the guesses of any `Free`."""
    if model.choices is None:
        return model
    names = model.choices.layout.names
    found = forcing._model.choices if isinstance(forcing, Solution) else None
    if found is None or found.layout.names != names:
        raise ValueError(
            f"`{name}` has `Free` values, {list(names)}, which only a `Solution` with the same ones can settle. Put "
            "numbers in their place, such as `solution.state(t0)` and `solution.args`."
        )
    return dataclasses.replace(model, x0=model.starting(forcing._chosen))


def args_of(model: Model, problem: Problem) -> PyTree:
    """Those of the `problem`, once its `model` is settled."""
    if model.choices is None:
        return problem.args
    found = {slot.leaf: slot.read(model.x0[model.choices.rows]) for slot in model.choices.layout.slots}
    return model.arguments.recipe(model.field.dynamics.arguments, found)


def without_costs(model: Model, or_inequality: bool = False) -> Model:
    """Its state is the user's and any free values. Its rows are K or, lacking that, if asked, the inequality."""
    if not isinstance(ends := model.terminal, Terminal):
        return model
    return Model(
        dataclasses.replace(model.field, cost=None, inequality=None, unit=None, spends=False, unforced=()),
        Terminal(ends.target or (ends.inequality if or_inequality else None), None, None, None, ends.t0, False),
        model.x0[..., : model.size + model.field.chosen],
        model.duration,
        model.limits,
        model.bounds if model.shapes is None else model.shapes.bounds,
        model.packing,
    )


def bare_plant(model: Model, name: str = "plant") -> Model:
    """For `drive`, which must have one number to watch."""
    model = without_costs(model, or_inequality=True)
    refuse_map(model, name, "`drive`, `resonance_curve` and `identify`", "Use `simulate`, and read its `terminal`.")
    if (rows := model.counts[0]) != 1:
        raise ValueError(
            f"`{name}` must have a scalar `terminal`, whose crossing of zero ends the run, but it has "
            f"{rows} components. Use one, such as the distance to the target less a small radius, or "
            "call `simulate`."
        )
    return model
