"""Which methods a solve runs. The table in docs/methods.md says the same."""

import dataclasses
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import diffrax
import jax

from .._methods.collocation.method import Collocation
from .._methods.collocation.path import CollocationPath
from .._methods.direct.method import Direct
from .._methods.indirect.method import Indirect
from .._methods.interface import Method, Perturbation, Seed, Solver
from .._methods.penalty.method import Penalty
from .._numerics.arrays import take
from .._numerics.batching import lane_by_lane
from .._numerics.blas import ONE_BLAS_THREAD
from .._numerics.driver import YES, on_host, select, xp
from .._numerics.mesh import occupied, quadrature
from .._problem.maximum import needs_search
from .._problem.model import Model
from .._problem.results import RESULTS, among, first, succeeded
from .._problem.solution import Outcome, Solution, distinct_efforts
from .._problem.structure import has_hessians, has_kinks, is_linear, may_jump
from .._verify.check import verify_model
from .diagnosis import most_telling
from .homotopy import refutation, through_smoothing
from .multistart import collocate
from .rounds import first_seed, on_fixed_meshes, rounds
from .starts import EXPLICIT, Start, descend, rank, scattered, spectrum_along
from .variations import maximising
from .warming import warming

# States plus inputs. A step of collocation costs their cube, so is cheap up to the first and too dear past the second.
_SMALL, _LARGE = 32, 300
_FEW = 8  # Constraints. With no more, descent on a large system costs less than collocation even on a far finer mesh.
# States for which OpenBLAS shares out a segment's small matrices. On a busy machine that is ten times slower.
_NEEDLESSLY_THREADED = range(20, 128)
_PATIENCE = 200  # Steps of descent, which by then have cost as much as a small problem's collocation would.
_UNMOVED = 0.01  # Of the effort. A slight perturbation of so short a step is lost in the tolerance.
_SHORTER = 8  # Times as many segments, for a second try at shooting. They amplify the errors of its start less.
Outcomes = tuple[Outcome, tuple[Outcome, ...]]  # The best, and those of all the starts.


class Preferred(Direct):
    """Descent that the package has chosen, and so gives up for a problem that collocation does better."""

    def __init__(self, rtol: float | None = None):
        super().__init__(rtol=rtol)


class Automatic(Preferred):
    """A `solve` that names no method: descent, and on the host collocation too."""

    def __init__(self) -> None:
        super().__init__()


class _Chosen(Collocation):
    """Collocation in place of `Preferred` descent."""

    def __init__(self, rtol: float | None):
        super().__init__(rtol=rtol)


def suited(method: Method, model: Model, sketched: bool = False) -> Method:
    """What to run. Raises if the user has named a method that cannot. `sketched` says that the guess is a curve."""
    if isinstance(method, Preferred):
        cheap = model.x0.size + model.field.inputs <= (_LARGE if sketched else _SMALL)
        needed = model.counts[1] or model.needs_collocation
        if needed or ((model.has_cost or sketched) and cheap and has_hessians(model)):
            method = _Chosen(rtol=method.rtol)
    method._check(model)
    return method


def run(method: Method, model: Model, start: Start) -> Outcomes:
    if isinstance(method, Indirect):
        return _shoot(method, model, start)
    if not on_host():
        return _in_one_program(method, model, start)
    searches = (start.guess is None or start.count > 1) and not is_linear(model)
    if isinstance(method, Penalty):
        outcomes = descend(method._solver, model, start, method.segments, patient=True)
    elif isinstance(method, Direct):
        searches &= isinstance(method, Automatic)
        with warming(model, searches and model.x0.size + model.field.inputs <= _SMALL):
            outcomes = _descend_first(method, model, start, searches)
    else:
        searches &= not isinstance(method, _Chosen) or model.x0.size + model.field.inputs <= _SMALL or start.count > 1
        outcomes = _collocate(method._solver, model, start, method.segments, [], searches)
    best = min(outcomes, key=rank)
    if not succeeded(best.result):
        return most_telling(outcomes), tuple(outcomes)
    newton = Collocation(rtol=method.rtol)._solver if may_jump(model) and _can_collocate(model) else None
    if lower := refutation(newton, model, start, best):
        # `Penalty` takes the verdict, but keeps its own path.
        return dataclasses.replace(best, result=lower.result) if isinstance(method, Penalty) else lower, ()
    if needs_search(model):
        own = isinstance(method, Penalty) or (isinstance(method, Direct) and method.optimiser is not None)
        best = maximising(Collocation(rtol=method.rtol)._solver, model, best, not own and _can_collocate(model))
    return best, tuple(outcomes)


def _can_collocate(model: Model) -> bool:
    return model.x0.size + model.field.inputs <= _LARGE and has_hessians(model)


def _barely_moved(model: Model, start: Start, found: Outcome) -> bool:
    """Descent is perturbed by a share of its first step, too little to leave a saddle that it was started next to."""
    if (guess := start.guess) is None or is_linear(model):
        return False
    effort = guess.duration * (quadrature(guess.edges, 1, guess.force.shape[1]) * guess.force**2).sum() / 2
    return bool(abs(effort - found.effort) <= _UNMOVED * found.effort)


def _descend_first(method: Direct, model: Model, start: Start, searches: bool) -> list[Outcome]:
    size, solver = model.x0.size + model.field.inputs, method._solver
    may_collocate = method.optimiser is None and _can_collocate(model)
    patient = not may_collocate or (size > _SMALL and model.constraints <= _FEW)
    newton = Collocation(rtol=method.rtol, max_steps=method.max_steps)._solver
    if (patient or size > _SMALL) and method.solver is None:
        rates = spectrum_along(model, None)
        if rates.decay > EXPLICIT if patient else rates.stiff:
            if may_collocate:
                return _collocate(newton, model, start, None, [], searches and start.count > 1)
            solver = dataclasses.replace(solver, ode_solver=diffrax.Kvaerno5())
    if may_collocate and size <= _SMALL and method.max_steps is None:
        solver = dataclasses.replace(solver, max_steps=_PATIENCE)
    outcomes = descend(solver, model, start, method.segments, patient)
    best = min(outcomes, key=rank)
    searches &= size <= _SMALL or start.count > 1
    doubtful = searches or (isinstance(method, Automatic) and size <= _SMALL and _barely_moved(model, start, best))
    settled = succeeded(best.result) and (best.unbeatable or not doubtful)
    if settled or not may_collocate or among(best.result, RESULTS.invalid_problem):
        return outcomes
    return _collocate(newton, model, start, None, outcomes, searches)


def _collocate(
    solver: Solver, model: Model, start: Start, segments: int | None, earlier: list[Outcome], searches: bool
) -> list[Outcome]:
    unsolved = not any(succeeded(outcome.result) for outcome in earlier)
    with ONE_BLAS_THREAD if model.x0.size in _NEEDLESSLY_THREADED else nullcontext():
        if unsolved and has_kinks(model) and (found := through_smoothing(solver, model, start, segments, searches)):
            earlier = [*earlier, found]
            if succeeded(found.result):
                return earlier
        return collocate(solver, model, start, segments, earlier, searches)


def _in_one_program(method: Method, model: Model, start: Start) -> Outcomes:
    solver = method._solver
    meshes = tuple(n + model.breaks for n in (solver.meshes if method.segments is None else (method.segments,)))
    if method.segments is None and start.guess is not None and len(start.guess.force) > meshes[-1]:
        meshes = (solver.round_up(len(start.guess.force)),)
    whole: Callable[..., Outcome] = partial(on_fixed_meshes, solver, meshes=meshes)
    if isinstance(method, Collocation):
        whole = lane_by_lane(whole)
    if start.count == 1:
        return whole(model, start.guess, take(start.perturbations, 0)), ()
    guess = Seed.unforced(model, meshes[0], solver.points) if start.guess is None else start.guess

    def one(perturbation: Perturbation) -> Outcome:
        return whole(model, scattered(model, guess, perturbation), perturbation)

    batch = jax.vmap(one)(start.perturbations)
    return take(batch, xp.argmin(rank(batch))), tuple(take(batch, i) for i in range(start.count))


def polish(method: Indirect, model: Model, seed: Seed) -> Outcome:
    solver = method._solver
    segments = method.segments or max(solver.meshes[0], occupied(seed.edges) if on_host() else 0)
    still = Perturbation.slight(model).removed()
    outcome = rounds(solver, model, first_seed(solver, model, seed, segments), still).outcome
    if on_host() and among(outcome.result, RESULTS.stalled, RESULTS.non_finite, RESULTS.mesh_too_coarse):
        return rounds(solver, model, first_seed(solver, model, seed, _SHORTER * segments), still).outcome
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


def descent_suffices(method: Method, best: Outcome, others: tuple[Outcome, ...]) -> bool:
    """Whether the first start of `run` reached its `best` effort by the descent that `method` begins with."""
    if not isinstance(method, Direct) or solver_of(method, others[0]) != method._solver:
        return False
    return bool(succeeded(others[0].result) and not best.undercuts(others[0], distinct_efforts()))


def solver_of(method: Method, outcome: Outcome) -> Solver:
    """The solver that `run` got `outcome` from."""
    if isinstance(method, Penalty):
        return method._solver
    if isinstance(outcome.path, CollocationPath):
        return Collocation(rtol=method.rtol)._solver
    if isinstance(solver := outcome.path.solver, Solver):
        return solver
    return dataclasses.replace((method if isinstance(method, Direct) else Direct())._solver, ode_solver=solver)
