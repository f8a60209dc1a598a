"""The options of the interior-point method's main loop. A threshold that serves one module stands in that module.

Numbers in brackets are those of the equations in A. Wächter and L. T. Biegler, "On the implementation of an
interior-point filter line-search algorithm for large-scale nonlinear programming", Mathematical Programming 106 (2006),
25–57. The defaults are theirs. All act on the scaled problem, whose unknowns, constraints and cost are of size 1.
A pair is for float64 and float32. The departures that need no number are listed in docs/architecture.md.
"""

from typing import NamedTuple


class Options(NamedTuple):
    # The barrier.
    first_barrier: float = 0.1  # μ₀, which the model's inequalities share, so that many do not outweigh the cost.
    barrier_tolerance: float = 10  # κ_ε: μ is lowered once the error is below this times μ,
    barrier_factor: float = 0.2  # κ_μ (7): to this times μ,
    barrier_power: float = 1.5  # θ_μ (7): or to this power of μ, if that is less.
    least_fraction_to_boundary: float = 0.99  # τ_min (8).
    multiplier_safeguard: float = 1e10  # κ_Σ (16): how far a multiplier may stray from μ over its slack.

    # The filter line search.
    violation_margin: float = 1e-5  # γ_θ (18a).
    objective_margin: float = 1e-5  # γ_φ (18b).
    switching_factor: float = 1  # δ (19).
    switching_violation_power: float = 1.1  # s_θ (19).
    switching_objective_power: float = 2.3  # s_φ (19).
    armijo_factor: float = 1e-4  # η_φ (20).
    small_violation: float = 1e-4  # θ_min, times the larger of 1 and the first violation.
    shortest_step_factor: float = 0.05  # γ_α (23).
    most_corrections: int = 4  # p^max: second-order corrections of one step,
    correction_progress: float = 0.99  # κ_soc: each of which must cut the violation by this factor.
    error_progress: float = 0.999  # κ_F (Section 3.3): after a failed search, a step may cut the error by this.

    # Inertia correction (Algorithm IC).
    first_regularisation: float = 1e-4  # δ_w⁰.
    least_regularisation: float = 1e-20  # δ_w^min.
    largest_regularisation: float = 1e20  # δ_w^max. The paper's 1e40 is beyond float32.
    first_regularisation_growth: float = 100  # κ̄_w⁺.
    regularisation_growth: float = 8  # κ_w⁺.
    regularisation_decay: float = 1 / 3  # κ_w⁻.

    # Feasibility restoration (Section 3.3).
    restoration_penalty: float = 1000  # ρ (29).
    restoration_progress: float = 0.9  # κ_resto: it must cut the violation by this factor.

    # Departures from the paper.

    # θ_max (21), times the larger of 1 and the first violation, where the paper has 1e4. Defects of several times the
    # states' ranges leave nothing of a good guess.
    largest_violation: float = 1
    # τ (8) is at most this, where the paper lets it tend to 1. A slack that is cut further gives the barrier so steep a
    # slope that no step meets Armijo's condition.
    most_fraction_to_boundary: tuple[float, float] = 1 - 1e-6, 1 - 1e-5
    # δ_c (13) is never zero, since the Riccati recursion takes a constraint as a stiff penalty. These are as small as
    # rounding allows, for K and for the inequalities.
    constraint_regularisation: tuple[float, float] = 1e-9, 1e-4
    inequality_regularisation: tuple[float, float] = 1e-11, 1e-4
    # It grows by this times the defects, up to a limit, as in stabilised SQP. On a manifold, defects make constraints
    # look independent that are not.
    stabilisation: float = 0.1
    most_stabilisation: float = 1e-3
    # Inequalities are relaxed (Section 3.5) in proportion to μ, and not by a constant, so that a target which lies on
    # one leaves the multipliers bounded. The second factor takes over near the end,
    # where the relaxation is below a limit, and brings them to size 1.
    relaxation: float = 0.01
    last_relaxation: float = 10
    most_last_relaxation: tuple[float, float] = 1e-7, 1e-4
    # μ starts here from a seed that has multipliers, and ends at this times `rtol`. The second of each is for an
    # effort with no weight, whose forcing need not be accurate at each time.
    warm_barrier: tuple[float, float] = 1e-5, 1e-4
    last_barrier: tuple[float, float] = 1e-4, 1e-2
    # A step that moves an unknown by more than this is taken only if the linear model holds along it.
    trust_radius: float = 1
    # A step cut to less than this share of α_max damps the next, as in the Levenberg–Marquardt method, and a longer one
    # lowers the damping by κ_w⁻. Near a solution the damping is the error times a third number, which keeps a step
    # along a flat valley short. It is at most `slight_damping` then.
    short_step: float = 0.4
    damping_by_error: float = 1e-2
    slight_damping: float = 1e-5
    # Line searches in a row that may fail at a feasible point. By then the damping has grown a million times.
    most_failures: int = 4
    # After this many iterations that change the Lagrangian by less than a share of `rtol`, stationarity need only be
    # a share of √rtol, which is what F is promised to. For as many more, a damping that grows by κ_w⁺ stops the drift
    # along the valley from breaking the constraints.
    acceptable_iterations: int = 3
    acceptable_change: float = 0.03
    acceptable_stationarity: float = 0.05
    settling_damping: float = 1e-2
    # A point is a minimum only if its Hessian needs no more regularisation than this.
    convex_regularisation: tuple[float, float] = 1e-4, 1e-3
    # Multipliers this large at a point that is far from feasible start restoration, as IPOPT's option
    # `expect_infeasible_problem` does.
    diverging_multiplier: float = 1e4
    # The cost has no lower bound once the path has grown by this factor as the cost fell. One leap counts for no more
    # than the second, since a true answer may be far from its start.
    diverging_growth: tuple[float, float] = 1e14, 1e8
    most_growth_at_once: float = 100
    # With no inequality to get in the way, a free τ is held at its guess while μ is above this, as a start has no
    # multipliers to guide it.
    held_barrier: float = 1e-3
    # Below this violation a unit may shrink. Before that, the path has yet to open out.
    shrinking_violation: float = 0.1
    # From a cold start, the unit of a state is at least this share of how far the forcing can move it, since a path
    # at rest has no range.
    share_of_reach: float = 0.1


OPTIONS = Options()
