"""The options of `Direct` with their defaults filled in, and the tolerances that follow from `rtol`."""

from typing import Any, NamedTuple

import diffrax

from ..._numerics.stepping import order


class Settings(NamedTuple):
    solver: diffrax.AbstractSolver
    optimiser: Any  # None for the built-in L-BFGS.
    rtol: float
    max_steps: int

    @property
    def points(self) -> int:
        """Values of the forcing in each segment: a polynomial of about half the solver's order balances errors."""
        return order(self.solver) // 2 + 1

    @property
    def stationarity(self) -> float:
        """The effort's error is the square of this, but those of F, λ, τ and derivatives are proportional to it."""
        return min(max(self.rtol, 1e-8), 1e-3)

    @property
    def constraint(self) -> float:
        return min(self.rtol, 1e-3)
