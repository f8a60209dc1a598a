"""Which methods a solve runs. The table in docs/methods.md says the same."""

import dataclasses

import diffrax
import jax

from .._methods.collocation.method import Collocation
from .._methods.collocation.path import CollocationPath
from .._methods.direct.method import Direct
from .._methods.indirect.method import Indirect
from .._methods.interface import Method, Perturbation, Seed, Solver
from .._numerics.arrays import take
from .._numerics.driver import YES, on_host, select, xp
from .._numerics.mesh import occupied
from .._problem.linearity import is_linear
from .._problem.model import Model
from .._problem.results import RESULTS, among, first, succeeded
from .._problem.solution import Outcome, Solution
from .._verify.check import verify_model
from .rounds import first_seed, on_fixed_meshes, rounds
from .starts import Start, collocate, descend, rank, scattered, spectrum_along

# States plus inputs. A step of collocation costs their cube, so is cheap up to the first and too dear past the second.
_SMALL, _LARGE = 32, 300
Outcomes = tuple[Outcome, tuple[Outcome, ...]]  # The best, and those of all the starts.


class Automatic(Direct):
    """A `solve` that names no method: descent, and on the host collocation too."""

    def __init__(self, rtol: float | None = None):
        super().__init__(rtol=rtol)


def run(method: Method, model: Model, start: Start) -> Outcomes:
    if isinstance(method, Indirect):
        return _shoot(method, model, start)
    if not on_host():
        return _in_one_program(method, model, start)
    searches = (start.guess is None or start.count > 1) and not is_linear(model)
    if isinstance(method, Direct):
        outcomes = _descend_first(method, model, start, searches and isinstance(method, Automatic))
    else:
        outcomes = collocate(method._solver, model, start, method.segments, [], searches)
    best = min(outcomes, key=rank)
    if not succeeded(best.result):
        best = min(outcomes, key=_vagueness)
    return best, tuple(outcomes)


def _descend_first(method: Direct, model: Model, start: Start, searches: bool) -> list[Outcome]:
    size, solver = model.x0.size + model.field.inputs, method._solver
    may_collocate = method.optimiser is None and size <= _LARGE
    if not may_collocate and method.solver is None and spectrum_along(model, None).stiff:
        solver = dataclasses.replace(solver, ode_solver=diffrax.Kvaerno5())
    outcomes = descend(solver, model, start, method.segments, patient=not may_collocate)
    best = min(outcomes, key=rank)
    searches &= size <= _SMALL or start.count > 1
    settled = succeeded(best.result) and (best.effort == 0 or not searches)
    if settled or not may_collocate or among(best.result, RESULTS.invalid_problem):
        return outcomes
    newton = Collocation(rtol=method.rtol, max_steps=method.max_steps)._solver
    return outcomes + collocate(newton, model, start, None, outcomes, searches)


def _vagueness(outcome: Outcome) -> tuple:
    """Of several failures, the one to report: that which came nearest to an answer, or else the first with a cause."""
    errors = max(outcome.stats[name] for name in ("constraint_error", "stationarity_error", "discretisation_error"))
    vague = among(outcome.result, RESULTS.max_steps_reached, RESULTS.stalled, RESULTS.mesh_too_coarse)
    return (0, errors) if vague and errors < 1e-2 else (1 + vague, 0)


def _in_one_program(method: Method, model: Model, start: Start) -> Outcomes:
    solver = method._solver
    meshes = solver.meshes if method.segments is None else (method.segments,)
    if start.count == 1:
        return on_fixed_meshes(solver, model, start.guess, take(start.perturbations, 0), meshes), ()
    guess = Seed.unforced(model, meshes[0], solver.points) if start.guess is None else start.guess

    def one(perturbation: Perturbation) -> Outcome:
        return on_fixed_meshes(solver, model, scattered(model, guess, perturbation), perturbation, meshes)

    batch = jax.vmap(one)(start.perturbations)
    return take(batch, xp.argmin(rank(batch))), tuple(take(batch, i) for i in range(start.count))


def polish(method: Indirect, model: Model, seed: Seed) -> Outcome:
    solver = method._solver
    segments = method.segments or max(solver.meshes[0], occupied(seed.edges) if on_host() else 0)
    still = take(Perturbation.draw(model, 1, None, False), 0).removed()
    outcome = rounds(solver, model, first_seed(solver, model, seed, segments), still).outcome
    if on_host() and among(outcome.result, RESULTS.stalled, RESULTS.non_finite, RESULTS.mesh_too_coarse):
        # Shorter segments amplify the start's errors less.
        return rounds(solver, model, first_seed(solver, model, seed, 8 * segments), still).outcome
    return outcome


def _shoot(method: Indirect, model: Model, start: Start) -> Outcomes:
    if start.guess is not None and start.guess.multiplier is not None and start.count == 1:
        outcome = polish(method, model, start.guess)
        if not on_host() or succeeded(outcome.result):
            # Newton's method is as content with a saddle as with a minimum.
            passed = verify_model(model, Solution(model, outcome)).passed
            minimum = passed["curvature"] & passed.get("duration_curvature", YES)
            result = first((succeeded(outcome.result) & ~minimum, RESULTS.saddle), default=outcome.result)
            if not on_host() or minimum:
                return dataclasses.replace(outcome, result=result), ()
    rough, others = run(Automatic(), model, start)
    if on_host() and not succeeded(rough.result):
        return rough, others
    outcome = polish(method, model, Seed.sampled(model, rough.path, rough.multiplier)).after(rough.stats["steps"])
    return dataclasses.replace(outcome, result=select(succeeded(rough.result), outcome.result, rough.result)), others


def solver_of(method: Method, outcome: Outcome) -> Solver:
    """The solver that `run` got `outcome` from."""
    if isinstance(outcome.path, CollocationPath):
        return Collocation(rtol=method.rtol)._solver
    if isinstance(solver := outcome.path.solver, Solver):
        return solver
    return dataclasses.replace((method if isinstance(method, Direct) else Direct())._solver, ode_solver=solver)
