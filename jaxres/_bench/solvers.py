"""Which of diffrax's solvers can run a plant, and how each is used."""

from typing import Any

import diffrax
import equinox as eqx

from .noise import Strength, is_multiplicative

# Implicit Euler's is one of these since it is given σ at the start of each step.
_ITO = diffrax.AbstractItoSolver | diffrax.ImplicitEuler


def _is_made_for_noise(solver: diffrax.AbstractSolver) -> bool:
    needs_more = diffrax.AbstractFosterLangevinSRK | diffrax.AbstractWrappedSolver  # Terms of its own, or part steps.
    return isinstance(solver, _ITO | diffrax.AbstractStratonovichSolver) and not isinstance(solver, needs_more)


def adapts(solver: diffrax.AbstractSolver, noisy: bool) -> bool:
    """Whether it chooses its steps by its error on an ordinary equation, rather than take one in each cell of noise."""
    if noisy and _is_made_for_noise(solver):
        return False
    return isinstance(solver, diffrax.AbstractAdaptiveSolver) and solver.term_structure is diffrax.AbstractTerm


def order_of(solver: diffrax.AbstractSolver, noisy: bool) -> int:
    """On the drift. In single steps, only stochastic Runge-Kutta methods give better statistics than Euler's."""
    if adapts(solver, noisy) or isinstance(solver, diffrax.AbstractSRK):
        return solver.order(diffrax.ODETerm(lambda t, y, _: y)) or 1
    return 1


def is_ito(solver: diffrax.AbstractSolver) -> bool:
    """Whether it gives Itô's solution by itself, rather than Stratonovich's."""
    return _is_made_for_noise(solver) and isinstance(solver, _ITO)


def _check_for_noise(solver: diffrax.AbstractSolver, noise: Strength) -> None:
    name = type(solver).__name__
    if not _is_made_for_noise(solver):
        raise ValueError(
            f"`solver` must be adaptive or take any noise in single steps, and `{name}` does neither. Use one such as "
            "`diffrax.Kvaerno5()` or `diffrax.Euler()`, or leave it out."
        )
    if isinstance(solver, diffrax.AbstractSRK) and solver.tableau.is_additive_noise() and is_multiplicative(noise):
        raise ValueError(
            f"`noise` reads the state, but the `solver` `{name}` is only for noise that does not. Use "
            "`diffrax.GeneralShARK()`, or leave it out."
        )


def as_solver(solver: Any, sampled: bool, noise: Strength | None = None) -> diffrax.AbstractSolver:
    if solver is None:  # A high order does not pay where samples or noise cut the steps short.
        return diffrax.Tsit5() if sampled or noise is not None else diffrax.Dopri8()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"`solver` must be a solver of diffrax, such as `diffrax.Kvaerno5()`, but got {solver!r}.")
    if solver == diffrax.ImplicitEuler():  # Its root finder, unlike Kvaerno's, needs a tolerance in the user's units.
        return eqx.tree_at(lambda solver: solver.root_finder, solver, diffrax.Kvaerno5().root_finder)
    if adapts(solver, noisy=noise is not None):
        return solver
    if noise is None:
        raise ValueError(
            f"`solver` must estimate its error on an ordinary equation, to choose its steps, and "
            f"`{type(solver).__name__}` does not. Use one such as `diffrax.Tsit5()`, or leave it out."
        )
    _check_for_noise(solver, noise)
    return solver
