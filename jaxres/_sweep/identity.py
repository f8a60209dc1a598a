"""What a store records about its sweep, so that a different one is never resumed into it.

The `fingerprint` is of the traced programs, and so sees every change, but also a harmless one to the way that they are
written. The values at fixed probes see only what a function does there. The probes are part of the store's format, and
must stay as they are.
"""

import hashlib
import json
import math
import sys
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._methods.penalty.method import Penalty
from .._numerics.arrays import by_precision, constant, epsilon, float_dtype
from .._numerics.driver import kernel
from .._problem.graph import primitives
from .._problem.model import Model
from .._problem.program import Function
from .._solve.guess import as_seed
from .chunk import Task
from .family import Family, model_at
from .fingerprint import fingerprint, same_program
from .grid import Grid, Points

_POINTS, _STATES = 16, 24
_SETTINGS = "precision", "grid", "method", "options"
_RATES, _PUSHES, _TARGETS, _NUMBERS = range(4)
_NUDGE = 16  # Units in the last place: enough to change how a probe rounds, and far too few to change its value.


@kernel
def _probe(model: Model, nudge: Array) -> list[Array]:
    """f + BF and K at states from near x0 to far from it, and the problem's own numbers."""
    random, d = np.random.RandomState(0), model.x0.size
    spread = np.geomspace(1e-2, 30, _STATES)[:, None]
    size = jnp.where(model.x0 != 0, jnp.abs(model.x0), 1)[None]
    size = jnp.where(np.arange(_STATES)[:, None] % 2 == 0, size, jnp.max(size))
    offsets = random.standard_normal((_STATES, d))
    offsets[::3] = np.abs(offsets[::3])  # Some stay positive, where logarithms and roots are defined.
    states = (model.x0[None] + size * constant(spread * offsets)) * (1 + nudge)
    times = model.duration * constant(random.permutation(np.linspace(0.01, 2, _STATES)))
    forces = constant(random.standard_normal((_STATES, model.field.inputs)))
    numbers = [model.x0, model.duration, *(a.ravel() for a in (model.limits, model.bounds) if a is not None)]
    if model.is_plain:
        rates, pushes = jax.vmap(model.field.dynamics)(times, states), jax.vmap(model.field.push)(times, states, forces)
    else:
        rates, pushes = jax.vmap(model.field)(times, states, forces), forces
        pushes = pushes if model.field.inequality is None else jax.vmap(model.field.excess)(times, states, forces)
        numbers += [*jax.tree.leaves(model.field.clock), constant(list(model.counts))]
        numbers += [jnp.ravel(part) for part in model.statement]
    return [rates, pushes, jax.vmap(model.terminal)(times, states), jnp.hstack(numbers)[None]]


@kernel
def _probe_family(family: Family, points: Array, nudge: Array) -> list[Array]:
    return jax.vmap(lambda point: _probe(family(point), nudge))(points)


def _condense(probes: list[Array]) -> list[float]:
    """A few numbers for each probe, in which a relative change to any component shows, whatever its units."""
    numbers = []
    for probe in probes:
        values = np.nan_to_num(np.asarray(probe, float), nan=math.pi, posinf=math.e, neginf=-math.e)
        typical = np.median(np.abs(values), axis=-2, keepdims=True)
        typical = np.where(typical > 0, typical, 1)
        weights = np.random.RandomState(1).uniform(1, 2, values.shape[-1])
        numbers += [np.ravel(np.arcsinh(values / typical) @ weights), np.ravel(np.log(typical) @ weights)]
    return np.concatenate(numbers).tolist()


def _optimiser_probe(optimiser: Any) -> list[float]:
    import optax

    def value(z: Array) -> Array:
        return jnp.sum(z**4)

    z = jnp.linspace(0.3, 1, 3)
    state = optimiser.init(z)
    for _ in range(3):
        slope = jax.grad(value)(z)
        update, state = optax.with_extra_args_support(optimiser).update(
            slope, state, z, value=value(z), grad=slope, value_fn=value
        )
        z += update
    return _condense([z[None]])


def _spelt_out(part: Any) -> list[str]:
    """The kind of a part from diffrax, and its numbers."""
    numbers = (leaf for leaf in jax.tree.leaves(part) if not callable(leaf))
    return [type(part).__name__, *(str(np.asarray(number).tolist()) for number in numbers)]


def _is_public(kind: type) -> bool:
    """Whether a class is the user's own, or one that jaxres exports."""
    package = __name__.partition(".")[0]
    inside = kind.__module__.partition(".")[0] == package
    return kind.__name__ in sys.modules[package].__all__ if inside else not kind.__name__.startswith("_")


def _constantly(plant: Model, point: Array) -> Model:
    return plant


def _probes(task: Task, points: Points, nudge: float = 0) -> dict[str, list[Array]]:
    return {
        "problem": _probe_family(task.family, points, constant(nudge)),
        "plant": [] if task.subject is None else _probe(task.subject[0], constant(nudge)),
    }


def _guess_probe(task: Task, grid: Grid) -> list[float]:
    """The start that the guess makes at the first point."""
    seed: Any = as_seed(model_at(task.family, grid.sample(_POINTS)[0]), task.guess)
    parts = (np.asarray(part)[..., :1, :] for part in (seed.force, seed.states) if part is not None)
    return [float(np.mean(part * np.linspace(1, 2, part.size).reshape(part.shape))) for part in parts]


def identity(task: Task, grid: Grid) -> dict[str, Any]:
    digest = hashlib.sha256()
    for _, values in grid.parameters.values():
        digest.update(np.ascontiguousarray(values, "<f8").tobytes())
    method, optimiser = task.method, getattr(task.method, "optimiser", None)
    options = {name: getattr(method, name) for name in ("segments", "rtol", "max_steps")}
    if isinstance(method, Penalty):
        options |= {name: _spelt_out(getattr(method, name)) for name in ("stepsize_controller", "adjoint")}
    solver, horizon = getattr(method, "solver", None), None if task.subject is None else task.subject[1]
    name = next(kind.__name__ for kind in type(method).__mro__ if _is_public(kind))
    described = {
        "precision": str(float_dtype()),
        "grid": {
            "sizes": list(zip(grid.dims, grid.shape, strict=True)),
            "keywords": list(grid.parameters),
            "values": digest.hexdigest(),
        },
        "method": {"name": name, "solver": None if solver is None else type(solver).__name__, **options},
        "optimiser": [] if optimiser is None else _optimiser_probe(optimiser),
        "options": {
            "samples": task.reading.samples,
            "verify": task.reading.verify_rtol is not None,
            "horizon": None if horizon is None else float(horizon),
            **({} if task.starts == 1 else {"starts": task.starts}),
        },
        **({} if task.guess is None else {"guess": _guess_probe(task, grid)}),
        **{name: _condense(probes) if probes else [] for name, probes in _probes(task, grid.sample(_POINTS)).items()},
        "fingerprints": {
            "problem": fingerprint(task.family, len(grid.parameters)),
            "plant": None if task.subject is None else fingerprint(partial(_constantly, task.subject[0]), 0),
        },
    }
    return json.loads(json.dumps(described))


def _close(old: Any, new: Any) -> bool:
    return np.shape(old) == np.shape(new) and np.allclose(old, new, by_precision(1e-12, 1e-6), by_precision(1e-9, 2e-4))


def _probes_differ(stored: list[float], probes: list[Array], nudged: list[Array]) -> bool:
    """Leaves out the probes that rounding decides, as where terms cancel. On one CPU they may do so exactly."""
    blocks = [_condense([probe]) for probe in probes]
    if len(stored) != sum(map(len, blocks)):
        return True
    olds = np.split(np.array(stored), np.cumsum([len(block) for block in blocks]))
    for kind, (old, new, probe, other) in enumerate(zip(olds, blocks, probes, nudged, strict=False)):
        vanishes = kind in (_RATES, _TARGETS) and (np.median(np.abs(probe), axis=-2) == 0).any()
        if not vanishes and _close(_condense([other]), new) and not _close(old, new):
            return True
    return False


def calls_back(task: Task) -> bool:
    """Whether a model calls into Python, if only to print."""
    models = task.family.outline, task.subject
    functions = jax.tree.leaves(models, is_leaf=lambda node: isinstance(node, Function))
    graphs = [task.family.program.graph, *(f.program.graph for f in functions if isinstance(f, Function))]
    return any(
        word in p.primitive.name for graph in graphs for p in primitives(graph) for word in ("callback", "print")
    )


def callback_probes(task: Task, grid: Grid) -> tuple[Points, dict[str, list[float]]] | None:
    """For a model that calls back into Python, which another process may have its own version of."""
    if not calls_back(task):
        return None
    points = grid.sample(_POINTS)
    return points, {name: _condense(probes) for name, probes in _probes(task, points).items() if probes}


def check_callbacks(task: Task, points: Points, expected: dict[str, list[float]]) -> None:
    found, nudged = (_probes(task, points, nudge) for nudge in (0, _NUDGE * epsilon()))
    for name, values in expected.items():
        if _probes_differ(values, found[name], nudged[name]):
            raise ValueError(
                f"The {name} calls back into Python, and gives other values on a worker of `client` than it does here. "
                "Pass what the callback reads as its arguments, or give the workers the same code and settings."
            )


class Match(NamedTuple):
    changed: str | None = None  # How the sweep that the store was made for differs from this one, in words.
    unsure: str | None = None  # What the identities cannot tell, so that the stored results have to be checked.


def compare(stored: dict[str, Any], wanted: dict[str, Any], task: Task, grid: Grid) -> Match:
    for name in _SETTINGS:
        if stored.get(name) != wanted[name]:
            return Match(f"another {name.removesuffix('s')} ({stored.get(name)}, not {wanted[name]})")
    if not _close(stored["optimiser"], wanted["optimiser"]):
        return Match("another method (its optimiser differs)")
    if not _close(stored.get("guess", []), wanted.get("guess", [])):
        return Match("another guess")
    unsure = []
    for name, new in wanted["fingerprints"].items():
        old = stored.get("fingerprints", {}).get(name)
        same = (not stored[name]) if new is None else None if old is None else same_program(old, new)
        if same is None:
            probes = (_probes(task, grid.sample(_POINTS), nudge)[name] for nudge in (0, _NUDGE * epsilon()))
            same = not _probes_differ(stored[name], *probes)
            unsure.append(name)
        if not same:
            return Match(f"another {name}")
    return Match(unsure=" or ".join(unsure) or None)
