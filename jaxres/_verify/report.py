"""What `verify` returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from .._numerics.arrays import Flag, Scalar
from .._numerics.driver import is_traced, to_device, to_host
from .._problem.display import html_table
from .._problem.format import describe, table

MEANINGS = {
    "constraint": "K and `boundary` at the end of the replay",
    "waypoints": "their functions, on the replay",
    "dynamics": "the replay against the solution's state",
    "effort": "½∫|F|² against the effort claimed",
    "cost": "the effort and the costs against the cost claimed",
    "feasibility": "how far an inequality is broken, between nodes too",
    "sign": "the negative part of the inequalities' multipliers",
    "complementarity": "those multipliers, times the room that is left",
    "bounds": "how far F exceeds its bounds",
    "waveform": "how far F is from held samples, or from a combination of the basis",
    "stationarity": "F against the nearest peak of H, which is BᵀG if there are no costs",
    "maximum": "what a distant F would gain in H",
    "adjoint": "the solution's G against the adjoint's",
    "conservation": "the drift of P = ε·(F + Γ)",
    "hamiltonian": "the drift of H",
    "duration": "τ against the fixed duration, or the free-time condition",
    "start": "the slope of the cost by the free parts of x0",
    "parameters": "the slope of the cost by the free parts of args",
}
_CURVATURES = {"curvature": "the least along the constraint", "duration_curvature": "τ² effort″(τ) / effort"}
_STABILITY = "lyapunov_exponents", "floquet_multipliers", "amplification", "stable"
_NEEDS_FEEDBACK = 100  # Only for display: the `amplification` from which the report advises feedback.


class Report(eqx.Module):
    """The independent check of a solution.

    Attributes:
        ok: Whether every entry of `passed` holds.
        residuals: Errors without units, by name, each also an attribute: `constraint`, `dynamics`, `effort`,
            `stationarity`, `adjoint`, `conservation`, `duration`, and where they apply `bounds`, `hamiltonian`,
            `cost`, `feasibility`, `sign`, `complementarity`, `maximum`, `start`, `parameters`, `waypoints` and
            `waveform`.
        tolerances: The limit on each residual.
        passed: The verdict on each residual and each curvature.
        curvature: The least curvature of the cost along the constraint at fixed τ, over the forcing and any free
            values: 1 for the effort of a linear problem, negative at a saddle.
            NaN, which does not pass, if it could not be found.
        duration_curvature: τ²·cost″(τ)/cost; infinite if the constraints alone settle τ; None when τ is fixed.
        lyapunov_exponents: The finite-time exponents, the largest first. Above 64 states, the leading four.
        amplification: The most that an open-loop replay magnifies an error, relative to the range of the state.
            If it is large, hold the plant on the path with `jaxres.feedback`.
        floquet_multipliers: Where `boundary` ties the end to the start, the eigenvalues of the map ε(t0) → ε(t0 + τ),
            the largest first. The orbit attracts under its forcing if all are inside the unit circle. Otherwise, and
            above 64 states, None.
        times: When the following are sampled. For a map they are the steps k, with G, ε and P just after each.
        forcing: The solution's F.
        optimal_forcing: The nearest F that maximises H, which F should equal. With no costs it is clip(BᵀG),
            after its projection onto any waveform.
        effective_forcing: G, from the adjoint equation. This and ε are by the real components of the state.
        displacement: ε, a solution of ε̇ = Jε in each column. It starts as the identity, or above 64 states as four
            random vectors.
        conserved: P = ε·G for each column, with the forced part of G taken from the solution's F, and less
            the integral of ε·∂(L + μ·g)/∂x if there is a running cost L or a path inequality g. Its jumps at
            waypoints are taken out.
    """

    ok: Flag
    residuals: dict[str, Scalar]
    tolerances: dict[str, Scalar]
    passed: dict[str, Flag]
    curvature: Scalar
    duration_curvature: Scalar | None
    lyapunov_exponents: Float[Array, " r"]
    amplification: Scalar
    times: Float[Array, " n"]
    forcing: Float[Array, "n p"]
    optimal_forcing: Float[Array, "n p"]
    effective_forcing: Float[Array, "n d"]
    displacement: Float[Array, "n d r"]
    conserved: Float[Array, "n r"]
    floquet_multipliers: Complex[Array, " r"] | None = None
    _kind: str = eqx.field(static=True, default="free")  # Of forcing, for a plot: "free", "held", "basis" or "map".

    @property
    def stable(self) -> Flag:
        """Whether a nearby trajectory is drawn towards the forced one. An unstable forcing may still be optimal."""
        return to_device((self if is_traced(self) else to_host(self)).lyapunov_exponents[..., 0] < 0)

    def __getattr__(self, name: str) -> Scalar:
        if name in MEANINGS and name in self.residuals:
            return self.residuals[name]
        raise AttributeError(f"This report has no `{name}`.")

    def _checks(self) -> list[tuple[str, str, str, str]]:
        """The name of each, its value, its verdict and its meaning."""
        rows = []
        for name, meaning in (MEANINGS | _CURVATURES).items():
            if name in self.passed:
                value = getattr(self, name)
                verdict = "" if is_traced(value) else "ok" if np.all(np.asarray(self.passed[name])) else "FAILED"
                if verdict == "FAILED" and np.isnan(np.asarray(value)).all():
                    meaning = f"could not be checked: {meaning}"
                rows.append((name, describe(value, self.ok.shape, 2), verdict, meaning))
        return rows

    def _around(self, checks: list[Any]) -> list[Any]:
        """The overall verdict before the `checks`, and the stability after them."""
        batch = self.ok.shape
        stability = {name: describe(v, batch, 3) for name in _STABILITY if (v := getattr(self, name)) is not None}
        if not is_traced(self) and np.any(np.asarray(self.amplification) > _NEEDS_FEEDBACK):
            stability["amplification"] += ": to follow this path, a real system needs `jaxres.feedback`"
        return [("ok", describe(self.ok, batch)), *checks, *stability.items()]

    def __repr__(self) -> str:
        width = 20 if self.ok.shape else 9
        checks = [(name, f"{value:{width}} {verdict:7}{meaning}") for name, value, verdict, meaning in self._checks()]
        return table("Report", self.ok.shape, self._around(checks))

    def _repr_html_(self) -> str:
        checks = self._checks()
        failed = [name for name, _, verdict, _ in checks if verdict == "FAILED"]
        return html_table("Report", self.ok.shape, self._around(checks), ["ok", *failed] if failed else [])
