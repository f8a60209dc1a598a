"""Which of diffrax's solvers can run a plant, and how each is used."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from .noise import Strength, is_multiplicative

# Implicit Euler's is one of these since it is given σ at the start of each step.
_ITO = diffrax.AbstractItoSolver | diffrax.ImplicitEuler


class _Chord(diffrax.VeryChord):
    """It goes on for as long as it converges. Diffrax's own reports a failure if two iterations are not enough."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> tuple:
        done, verdict = super().terminate(fn, y, args, options, state, tags)
        return done, jax.tree.map(lambda final, meanwhile: jnp.where(done, final, meanwhile), verdict, state.result)


def _with_chord(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """In place of a default root finder. Implicit Euler's would need a tolerance in the user's units."""
    defaults = diffrax.Kvaerno5().root_finder, diffrax.ImplicitEuler().root_finder
    if getattr(solver, "root_finder", None) not in defaults:
        return solver
    return eqx.tree_at(lambda solver: solver.root_finder, solver, diffrax.with_stepsize_controller_tols(_Chord)())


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


def _check_single_steps(solver: diffrax.AbstractSolver, noise: Strength | None) -> None:
    name = type(solver).__name__
    if noise is None:
        raise ValueError(
            f"`solver` must estimate its error on an ordinary equation, to choose its steps, and `{name}` does not. "
            "Use one such as `diffrax.Tsit5()`, or leave it out."
        )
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
    if not adapts(solver, noisy=noise is not None):
        _check_single_steps(solver, noise)
    return _with_chord(solver)
