"""The least forcing of ẋ = Ax + BF to Cx(τ) = c, by the controllability Gramian W, to full accuracy.

A mode that grows by a factor spreads W's eigenvalues by its square, and so does a state that the forcing can hardly
move. Where that would cost float64 its digits, the same sums are done in decimal arithmetic with as many as they need.
"""

import decimal
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

MOST_GROWTH = 700  # E-folds, of a mode over the whole duration: about the largest that a float can hold.
_BETWEEN_NODES = 2  # The most e-folds by which a mode grows from one node of the path to the next.
_FLOAT_LOSS = 1e5  # The most by which rounding may be magnified in float64.
_DIGITS, _SPARE_DIGITS = 60, 20  # In decimal: beside those that growth takes, and what must be left of them.
# The most by which the terms of BᵀG may exceed F. F has lost half its digits then, and W is as good as singular.
_CANCELLATION = 1e8


class LinearSystem(NamedTuple):
    """Its arrays hold floats, or decimals."""

    a: Float[np.ndarray, "d d"]
    b: Float[np.ndarray, "d p"]
    c: Float[np.ndarray, "m d"]
    start: Float[np.ndarray, " d"]
    goal: Float[np.ndarray, " m"]
    duration: Any

    @property
    def growth(self) -> float:
        """In e-folds, of the fastest mode over the whole duration."""
        return max(np.linalg.eigvals(self.a.astype(float)).real.max(), 0) * float(self.duration)


class Optimum(NamedTuple):
    effort: Any
    multiplier: Float[np.ndarray, " m"]
    slope: Any  # Of the effort by τ.
    states: Float[np.ndarray, "n+1 d"]  # At even nodes, between which little grows.
    costates: Float[np.ndarray, "n+1 d"]
    loss: Any  # The factor by which the solve may have magnified rounding.


def _series(system: LinearSystem, t: Any) -> tuple[np.ndarray, np.ndarray]:
    """e^{At} and W(t) for |A|t ≤ 1, by Taylor's series. Each entry gets its own digits, however small it is."""
    step = system.a * t
    transition = power = np.eye(len(step), dtype=step.dtype)
    gramian = term = system.b @ system.b.T * t
    for k in itertools.count(1):
        power, moved = step @ power / k, step @ term
        term = (moved + moved.T) / (k + 1)
        if not ((abs(transition + power - transition) > 0).any() or (abs(gramian + term - gramian) > 0).any()):
            break
        transition, gramian = transition + power, gramian + term
    return transition, gramian


def _doubled(transition: np.ndarray, gramian: np.ndarray, times: int) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(times):
        transition, gramian = transition @ transition, gramian + transition @ gramian @ transition.T
    return transition, gramian


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix, by Gauss and Jordan's elimination. LAPACK takes no decimals."""
    both = np.hstack([matrix, np.eye(len(matrix), dtype=matrix.dtype)])
    for k in range(len(matrix)):
        row = both[k] / both[k, k]
        both = both - np.outer(both[:, k], row)
        both[k] = row
    return both[:, len(matrix) :]


def _slope(system: LinearSystem, states: np.ndarray, costates: np.ndarray) -> Any:
    """−H, which is constant. It is taken at the end where its terms are the smaller, since they may cancel."""
    ends = ((costates[k] @ system.a @ states[k], ((costates[k] @ system.b) ** 2).sum() / 2) for k in (0, -1))
    return -sum(min(ends, key=lambda terms: abs(terms[0]) + terms[1]))


def _halvings(size: float) -> int:
    """That bring it down to 1."""
    return int(np.ceil(np.log2(max(size, 1))))


def _optimum(system: LinearSystem, growth: float) -> Optimum:
    a, _, c, start, goal, tau = system
    to_nodes = _halvings(growth / _BETWEEN_NODES)
    to_series = max(_halvings(float(abs(a).sum(axis=0).max() * tau)), to_nodes)
    transition, gramian = _doubled(*_series(system, tau / 2**to_series), to_series - to_nodes)
    whole_transition, whole_gramian = _doubled(transition, gramian, to_nodes)

    miss, inverse = goal - c @ whole_transition @ start, _inverse(c @ whole_gramian @ c.T)
    multiplier = -inverse @ miss
    costates, states = [-multiplier @ c], [start]
    for _ in range(2**to_nodes):
        costates.append(costates[-1] @ transition)
    costates.reverse()
    for costate in costates[1:]:
        states.append(transition @ states[-1] + gramian @ costate)

    condition = (abs(inverse.diagonal()) * (abs(c) @ abs(whole_gramian) * abs(c)).sum(axis=1)).max()
    path = np.array(states), np.array(costates)
    return Optimum(-miss @ multiplier / 2, multiplier, _slope(system, *path), *path, condition * 2**to_series)


def _in_decimals(system: LinearSystem, growth: float) -> Optimum | None:
    digits = _DIGITS + int(2 * growth / np.log(10))
    with decimal.localcontext(decimal.Context(digits, traps=[])):
        in_decimals: Any = np.frompyfunc(decimal.Decimal, 1, 1)
        found = _optimum(LinearSystem(*map(in_decimals, system)), growth)
        if not found.loss < 10 ** (digits - _SPARE_DIGITS):
            return None
    return Optimum(*(np.asarray(part).astype(float) for part in found))


def optimum(system: LinearSystem) -> Optimum | None:
    """None if CWCᵀ is singular. The system's `growth` must be within `MOST_GROWTH`."""
    system, growth = LinearSystem(*(np.asarray(part, float) for part in system)), system.growth
    with np.errstate(all="ignore"):
        found: Optimum | None = _optimum(system, growth)
        if found is None or not found.loss * np.exp(growth) <= _FLOAT_LOSS:
            found = _in_decimals(system, growth)
    if found is None:
        return None
    terms, force = (abs(found.costates) @ abs(system.b)).max(), np.sqrt(2 * found.effort / system.duration)
    return None if terms > _CANCELLATION * force > 0 else found
