"""Jacobi's condition: an extremal is a minimum if it has no conjugate point, and curves upward along its target.

The Jacobi fields are the d solutions (δx, δG) of the linearised equations that keep the conditions at the start. As
columns they make two square matrices, X and P. At a conjugate point X is singular. The sign of det X would miss a
double one, and says nothing where the forcing cannot move some component. So they are counted as Maslov's index is:
XP⁻¹ is symmetric, its eigenvalues are the tangents of d angles, and an angle passes π, always upward, at each conjugate
point. The angles add up to arg det(P + iX), which is followed from step to step.

Every matrix is in the extremal's units, and has the lanes last.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.driver import xp
from ..._numerics.lanes import contracted, stored
from .lanes import Each

Square = Float[Any, "d d lanes"]


def inner(a: Float[Any, "k i lanes"], b: Float[Any, "k j lanes"]) -> Float[Any, "i j lanes"]:
    """aᵀb."""
    return contracted(a[:, :, None], b[:, None])


def _pivots(real: Square, imaginary: Square) -> tuple[Float[Any, "d lanes"], Float[Any, "d lanes"]]:
    """Those of Gaussian elimination on a complex matrix. In real arithmetic, it vectorises."""
    pivots = []
    while True:
        real, imaginary = stored((real, imaginary))
        a, b = real[:1, :1], imaginary[:1, :1]
        pivots.append((a[0, 0], b[0, 0]))
        if len(real) == 1:
            return xp.stack([pivot[0] for pivot in pivots]), xp.stack([pivot[1] for pivot in pivots])
        row = (real[:1, 1:] * a + imaginary[:1, 1:] * b, imaginary[:1, 1:] * a - real[:1, 1:] * b)
        row = row[0] / (a * a + b * b), row[1] / (a * a + b * b)
        real, imaginary = (
            real[1:, 1:] - real[1:, :1] * row[0] + imaginary[1:, :1] * row[1],
            imaginary[1:, 1:] - real[1:, :1] * row[1] - imaginary[1:, :1] * row[0],
        )


class Fields(NamedTuple):
    states: Square  # X.
    costates: Square  # P.

    def turns_to(self, later: "Fields") -> Float[Any, "d lanes"]:
        """Angles that add up to the change in arg det(P + iX), provided that each is well below π."""
        real = inner(self.costates, later.costates) + inner(self.states, later.states)
        imaginary = inner(self.costates, later.states) - inner(self.states, later.costates)
        return xp.arctan2(*_pivots(real, imaginary)[::-1])

    def softened(self, give: float) -> "Fields":
        """As if the forcing could move every component a little at the end. That makes the test only stricter."""
        return self._replace(states=self.states + give * self.costates)

    def _angles(self) -> Each:
        """Their sum, with each taken between 0 and π. X must be regular."""
        real, imaginary = _pivots(inner(self.states, self.costates), inner(self.states, self.states))
        return (np.pi / 2 - xp.arctan2(real, imaginary)).sum(axis=0)

    def turn_at_contact(self, costates: Square) -> Each:
        """The change in arg det(P + iX) as P jumps to `costates`. X stays as it is, so no angle passes π."""
        return self._replace(costates=costates)._angles() - self._angles()

    def turn_at_switch(self, later: "Fields") -> Each:
        """The same for a jump of rank one, along which the determinant moves on a straight line."""
        return (self.turns_to(later).sum(axis=0) + np.pi) % (2 * np.pi) - np.pi

    def conjugate_points(self, phase: Each) -> Each:
        """How many came before, given the sum of the angles as it was followed."""
        return xp.round((phase - self._angles()) / np.pi)

    def curves_upward(self, hessian: Square) -> Bool[Any, " lanes"]:
        """Whether PX⁻¹, the curvature of the least cost of arriving, is positive definite once `hessian` is added."""
        form = inner(self.states, self.costates + inner(hessian, self.states))
        form = (form + form.swapaxes(0, 1)) / 2
        return xp.all(_pivots(form, 0 * form)[0] > 0, axis=0)
