"""Which methods a solve runs. docs/methods.md sums this up for users."""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax

from .._methods.collocation.method import LARGEST, Collocation
from .._methods.collocation.path import CollocationPath
from .._methods.descent import constraints
from .._methods.direct.method import Direct
from .._methods.indirect.method import Indirect
from .._methods.interface import Method, Perturbation, Seed, Solver
from .._methods.penalty.method import Penalty
from .._numerics.arrays import take
from .._numerics.batching import lane_by_lane
from .._numerics.blas import ONE_BLAS_THREAD
from .._numerics.driver import NO, on_host, select, update_if, xp
from .._numerics.mesh import quadrature
from .._problem.maximum import needs_search
from .._problem.model import Model
from .._problem.results import RESULTS, among, first, succeeded
from .._problem.solution import Outcome, distinct_efforts
from .._problem.structure import has_hessians, has_kinks, is_linear, may_jump
from . import mesh_size
from .diagnosis import most_telling
from .homotopy import failure_at_jump, through_smoothing
from .jumps import blaming_any_jump, crosses_jump
from .multistart import collocate
from .resolution import unseen_in_derivative
from .rounds import on_fixed_meshes, rounds
from .spectrum import EXPLICIT
from .starts import GivenStarts, descend, rank, scattered, spectrum_along
from .variations import maximising
from .warming import warming

_SMALL = 32  # States plus inputs. A step of collocation costs their cube, so it is cheap up to this
_LARGE = 300  # and too dear past this.
_FEW = 8  # Constraints. With no more, descent on a large system costs less than collocation even on a far finer mesh.
# Rows of waypoints. A step of descent costs their square, so with more it is slower than one of collocation.
_MANY_WAYPOINTS = 32
_NEEDLESSLY_THREADED = range(20, 128)  # States for which OpenBLAS shares out matrices too small to repay it.
_PATIENCE = 200  # Steps of descent, which by then have cost as much as a small problem's collocation would.
_UNMOVED = 0.01  # Of the effort. A slight perturbation of so short a step is lost in the tolerance.
Outcomes = tuple[Outcome, tuple[Outcome, ...]]  # The best, and those of all the starts.


# These three classes say only who chose the method. What follows from that is in `suited` and `policy_of`.
# A sweep's store records the public class that each derives from.
class Preferred(Direct):
    """Descent that the package has chosen."""

    def __init__(self, rtol: float | None = None):
        super().__init__(rtol=rtol)


class Automatic(Preferred):
    """A `solve` that names no method."""

    def __init__(self) -> None:
        super().__init__()


class _PreferredCollocation(Collocation):
    """Collocation that the package has chosen."""

    def __init__(self, rtol: float | None):
        super().__init__(rtol=rtol)


class Policy(NamedTuple):
    """What a solve on the host does, besides running the method that it begins with."""

    may_collocate: bool  # Collocation may take over from descent, or improve on its answer.
    patient: bool  # Descent refines its mesh for a stiff or an unstable problem, rather than leave it to collocation.
    checks_stiffness: bool  # The decay rates are looked at first, since a failed descent would cost too much.
    descent_steps: int | None  # A limit in place of the method's own.
    searches: bool  # Collocation looks for a lower minimum even after a success.
    doubts_guess: bool  # Collocation checks an answer that descent has barely moved from its guess.
    keeps_path: bool  # If the answer crosses a jump, a better path from smoothing does not replace it.


def _size(model: Model) -> int:
    return model.x0.size + model.field.inputs


def _coefficients(model: Model) -> int:
    """Of a basis. Collocation carries them as further states."""
    return 0 if model.shapes is None else model.shapes.count * model.field.inputs


def _can_collocate(model: Model) -> bool:
    return _size(model) <= _LARGE and _coefficients(model) <= LARGEST and has_hessians(model)


def suited(method: Method, model: Model, sketched: bool = False) -> Method:
    """What to begin with. Raises if the user has named a method that cannot. `sketched` means a curve as the guess."""
    if isinstance(method, Preferred):
        cheap = _size(model) <= (_LARGE if sketched else _SMALL)
        needed = model.counts[1] or model.needs_collocation
        has_many_waypoints = constraints.count(model) - model.constraints > _MANY_WAYPOINTS
        if needed or ((model.has_cost or sketched or has_many_waypoints) and cheap and _can_collocate(model)):
            method = _PreferredCollocation(rtol=method.rtol)
    method._check(model)
    return method


def policy_of(method: Method, model: Model, guessed: bool, starts: int) -> Policy:
    """For a `method` that is `suited`, other than `Indirect`."""
    small = _size(model) <= _SMALL
    direct = method if isinstance(method, Direct) else None
    # Whoever names `Penalty` or an optimiser wants to see what that does.
    exclusive = isinstance(method, Penalty) or (direct is not None and direct.optimiser is not None)
    may_collocate = not exclusive and _can_collocate(model)
    patient = not may_collocate or (not small and constraints.count(model) <= _FEW)
    hands_over_early = direct is not None and direct.max_steps is None and may_collocate and small

    if isinstance(method, Automatic | _PreferredCollocation):
        may_search = small or starts > 1
    else:
        may_search = isinstance(method, Collocation)
    return Policy(
        may_collocate=may_collocate,
        patient=patient,
        checks_stiffness=direct is not None and direct.solver is None and (patient or not small),
        descent_steps=_PATIENCE if hands_over_early else None,
        searches=may_search and (not guessed or starts > 1) and not is_linear(model),
        doubts_guess=isinstance(method, Automatic) and small,
        keeps_path=isinstance(method, Penalty),
    )


def compiling_ahead(method: Method, model: Model, guessed: bool, starts: int) -> AbstractContextManager:
    """Compiles kernels on a second thread during descent, unless that has been done for this model."""
    if not isinstance(method, Direct):
        return nullcontext()
    return warming(model, policy_of(method, model, guessed, starts).searches and _size(model) <= _SMALL)


def run(method: Method, model: Model, start: GivenStarts) -> Outcomes:
    if isinstance(method, Indirect):
        return _shoot(method, model, start)
    if not on_host():
        return _in_one_program(method, model, start)
    policy = policy_of(method, model, start.guess is not None, start.count)
    if isinstance(method, Direct | Penalty):
        with compiling_ahead(method, model, start.guess is not None, start.count):
            outcomes = _descend_first(method, policy, model, start)
    else:
        outcomes = _collocate(method._solver, model, start, method.segments, [], policy.searches)
    best = min(outcomes, key=rank)
    if not succeeded(best.result):
        return blaming_any_jump(model, most_telling(outcomes)), tuple(outcomes)
    newton = Collocation(rtol=method.rtol)._solver
    if failure := failure_at_jump(newton if may_jump(model) and _can_collocate(model) else None, model, start, best):
        return dataclasses.replace(best, result=failure.result) if policy.keeps_path else failure, ()
    if needs_search(model):
        best = maximising(newton, model, best, policy.may_collocate)
    return best, tuple(outcomes)


def _barely_moved(model: Model, start: GivenStarts, found: Outcome) -> bool:
    """Descent is perturbed by a share of its first step, too little to leave a saddle that it was started next to."""
    if (guess := start.guess) is None or is_linear(model):
        return False
    effort = guess.duration * (quadrature(guess.edges, 1, guess.force.shape[1]) * guess.force**2).sum() / 2
    return bool(abs(effort - found.effort) <= _UNMOVED * found.effort)


def _is_too_stiff(model: Model, patient: bool) -> bool:
    """For explicit steps."""
    rates = spectrum_along(model, None)
    return rates.decay > EXPLICIT if patient else rates.stiff


def _descend_first(method: Direct | Penalty, policy: Policy, model: Model, start: GivenStarts) -> list[Outcome]:
    """The outcomes of descent, with those of collocation if that fails or leaves room for doubt."""

    def collocate_after(earlier: list[Outcome], searches: bool) -> list[Outcome]:
        newton = Collocation(rtol=method.rtol, max_steps=method.max_steps)._solver
        return _collocate(newton, model, start, None, earlier, searches)

    solver: Any = method._solver
    if policy.checks_stiffness and _is_too_stiff(model, policy.patient):
        if policy.may_collocate:
            return collocate_after([], policy.searches and start.count > 1)
        solver = dataclasses.replace(solver, ode_solver=diffrax.Kvaerno5())
    if policy.descent_steps is not None:
        solver = dataclasses.replace(solver, max_steps=policy.descent_steps)
    outcomes = descend(solver, model, start, method.segments, policy.patient)
    best = min(outcomes, key=rank)
    if not policy.may_collocate or among(best.result, RESULTS.invalid_problem):
        return outcomes
    doubtful = policy.searches or (policy.doubts_guess and _barely_moved(model, start, best))
    if succeeded(best.result) and (best.unbeatable or not doubtful):
        return outcomes
    return collocate_after(outcomes, policy.searches)


def _collocate(
    solver: Solver, model: Model, start: GivenStarts, segments: int | None, earlier: list[Outcome], searches: bool
) -> list[Outcome]:
    unsolved = not any(succeeded(outcome.result) for outcome in earlier)
    carried = model.x0.size + _coefficients(model)
    with ONE_BLAS_THREAD if carried in _NEEDLESSLY_THREADED else nullcontext():
        if unsolved and has_kinks(model) and (found := through_smoothing(solver, model, start, segments, searches)):
            earlier = [*earlier, found]
            if succeeded(found.result):
                return earlier
        return collocate(solver, model, start, segments, earlier, searches)


def _in_one_program(method: Method, model: Model, start: GivenStarts) -> Outcomes:
    solver = method._solver
    meshes = mesh_size.in_one_program(solver, model, start.guess, method.segments)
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


def _shoot(method: Indirect, model: Model, start: GivenStarts) -> Outcomes:
    from .shooting import polish  # Which a solve by another method need not wait for.

    if start.guess is not None and start.guess.multiplier is not None and start.count == 1:
        outcome = polish(method, model, start.guess)
        if may_jump(model):
            crosses = update_if(succeeded(outcome.result), lambda _: crosses_jump(model, outcome), xp.asarray(NO))
            result = first((crosses, RESULTS.discontinuous), default=outcome.result)
            outcome = dataclasses.replace(outcome, result=result)
        if not on_host() or succeeded(outcome.result):
            return outcome, ()
    rough, others = run(suited(Automatic(), model), model, start)
    if on_host() and not succeeded(rough.result):
        return rough, others
    outcome = polish(method, model, Seed.sampled(model, rough.path, rough.multiplier)).after(rough.stats["steps"])
    return dataclasses.replace(outcome, result=select(succeeded(rough.result), outcome.result, rough.result)), others


def descent_suffices(method: Method, best: Outcome, others: tuple[Outcome, ...]) -> bool:
    """Whether the first start of `run` reached its `best` effort by the descent that `method` begins with."""
    if not isinstance(method, Direct) or solver_of(method, others[0]) != method._solver:
        return False
    return bool(succeeded(others[0].result) and not best.undercuts(others[0], distinct_efforts()))


def refined(method: Method, model: Model, outcome: Outcome, probe: tuple) -> Outcome | None:
    """On a mesh that follows the field's derivative along `probe`. None if its own does. Only on the host."""
    solver, unseen = solver_of(method, outcome), unseen_in_derivative(model, outcome.path, probe).sum()
    if isinstance(method, Indirect):
        from .shooting import DERIVATIVE_ERROR, polish

        seed = Seed.sampled(model, outcome.path, outcome.multiplier)
        return polish(method, model, seed, probe) if unseen > max(solver.rtol, DERIVATIVE_ERROR) else None
    if not unseen > solver.stationarity:
        return None
    return rounds(solver, model, solver.seed_of(model, outcome), Perturbation.slight(model).removed(), probe).outcome


def solver_of(method: Method, outcome: Outcome) -> Any:
    """The solver that `run` got `outcome` from."""
    if isinstance(method, Penalty) or outcome.path.method == "Indirect":
        return method._solver
    if isinstance(outcome.path, CollocationPath):
        return Collocation(rtol=method.rtol)._solver
    direct = method if isinstance(method, Direct) else Direct()
    return dataclasses.replace(direct._solver, ode_solver=outcome.path.solver)
