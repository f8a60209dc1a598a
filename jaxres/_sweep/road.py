"""What solves the points of one sweep, as its anchors have shown."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._methods.collocation.inequalities import has_barrier
from .._methods.collocation.method import Collocation
from .._methods.collocation.path import CollocationPath
from .._methods.indirect.newton import can_shoot
from .._methods.interface import Method
from .._numerics.arrays import take
from .._numerics.driver import running, to_host
from .._numerics.mesh import Edges
from .._problem.model import Model
from .._problem.solution import Outcome
from .._solve.choice import Preferred
from .._solve.resolution import is_smooth_in_time
from .anchors import Anchors, Request
from .answers import Answers
from .family import Family
from .grid import Points
from .iterating import Iterating, first_mesh, on_own_mesh, only_confirms
from .paths import Layout, Paths, stacked
from .shooting import Corrector
from .space import Space
from .table import Rows, Table

_LONGEST = 1024  # Segments. On more, one problem's own iteration is as fast as a batch.
_REPAYS_ITERATION = 1024, 4096  # Points that repay compiling a whole iteration: of descent, and of collocation;
_REPAYS_CONFIRMING = 512  # and one step of collocation.
_WARM_STEPS = 100  # Where the corrector has failed, an iteration that takes more is no quicker than a whole solve.


class Road(NamedTuple):
    family: Family
    request: Request  # For a whole solve.
    space: Space
    iterating: Iterating
    force: float  # A typical size of F,
    mesh: Edges  # and the mesh of `iterating`.
    shooting: Corrector | None  # Without it, `iterating` is the corrector.

    @property
    def corrector(self) -> Corrector | Iterating:
        return self.shooting or self.iterating

    def no_answers(self, count: int) -> Answers:
        return Answers.none(self.family.outline, count, 0 if self.shooting is None else self.shooting.width)

    @property
    def layout(self) -> Layout:
        return self.iterating.layout

    def signatures(self, paths: Paths) -> np.ndarray:
        if self.shooting is not None:
            return self.shooting.signatures(paths)
        durations = self.layout.split(paths.values.T, paths.edges.shape[1] - 1).log_duration
        return np.column_stack([self.layout.signatures(paths) / self.force, *[durations] * self.family.outline.free])

    def whole_paths(self, table: Table, rows: Rows) -> Paths | None:
        """Starts for `iterating`, unless that is the corrector, and so has had them already."""
        if self.shooting is None or not np.isfinite(table.meshes[rows]).all():  # Or shooting has not found them.
            return None
        points, answers = table.points[rows], self.no_answers(len(rows))._replace(extremal=table.paths.values[rows])
        groups = list(self.shooting.outcomes(points, answers))
        order = np.concatenate([own for own, _ in groups])
        outcomes = [take(stack, i) for own, stack in groups for i in range(len(own))]
        return take(self._for_iterating(points[order], outcomes), np.argsort(order))

    def _for_iterating(self, points: Points, outcomes: Any) -> Paths:
        def path(model: Model, outcome: Outcome) -> Paths:
            if self.iterating.shares_mesh:
                return self.layout.sampled(model, outcome, model.aligned(self.mesh, outcome.path.duration))
            return on_own_mesh(
                self.layout, model, outcome, len(self.mesh) - 1, pads=isinstance(outcome.path, CollocationPath)
            )

        with running(host=True):
            return stacked(list(map(path, map(to_host(self.family), points), outcomes)))

    def table(self, points: Points, paths: Paths, coarse: bool) -> Table:
        """Of these paths, each the least at its point."""
        return Table(
            points=points,
            places=self.space.places(points),
            paths=paths,
            signatures=self.signatures(paths),
            meshes=np.sum(paths.edges * np.random.RandomState(0).uniform(size=paths.edges.shape[1]), axis=1),
            gaps=np.full(len(points), np.inf),
            is_least=np.ones(len(points), bool),
            is_coarse=np.full(len(points), coarse),
        )

    def sampled(self, points: Points, outcomes: Any) -> Paths:
        """The `outcomes`, in the form that the corrector takes."""
        return (self._for_iterating if self.shooting is None else self.shooting.sampled)(points, outcomes)


def may_shoot(family: Family, method: Method) -> bool:
    return isinstance(method, Preferred | Collocation) and can_shoot(family.outline)


def _has_narrow_features(family: Family, points: Points, outcomes: list[Outcome], rtol: float) -> bool:
    """Whether the field's dependence on t needs the dense look, which costs many times a small problem's solve."""
    if not family.outline.field.reads_time:
        return False
    longest = max((float(outcome.path.duration) for outcome in outcomes), default=0)
    with running(host=True):
        return not all(is_smooth_in_time(to_host(family)(point), rtol, 2 * longest) for point in points)


def _ends_on_a_jump(family: Family, points: Points, outcomes: list[Outcome]) -> bool:
    """Whether a jump in t holds any free duration. The cost has a kink there, and no root of H for shooting to find."""
    if not family.outline.free or family.outline.field.jumping is None:
        return False
    with running(host=True):
        clocks: Any = (to_host(family)(point).field.jumping for point in points)
        return any(clock.nearest_jump(own.path.duration)[1] for clock, own in zip(clocks, outcomes, strict=True))


def choose_road(
    family: Family, request: Request, space: Space, looked_at: Points, size: int, anchors: Anchors, shoots: bool
) -> Road:
    """For a sweep of `size` points. It `shoots` if that is allowed, and finds the `anchors` again."""
    model, method, solved = family.outline, request.method, anchors.answers.has_minimum
    outcomes, solver = list(anchors.answers.path[solved]), anchors.solver or method._solver
    dense = _has_narrow_features(family, looked_at, outcomes, solver.rtol)
    force = max((float(np.sqrt(2 * own.effort / own.path.duration)) for own in outcomes), default=0) or 1
    segments, shooting = max((len(own.path.edges) - 1 for own in outcomes), default=0), None
    if shoots and outcomes and not dense and not _ends_on_a_jump(family, anchors.points[solved], outcomes):
        shooting = Corrector.fitted(family, size, request.rtol, anchors.points[solved], outcomes)
    if shooting is not None:
        # Descent is the better at finding a distant τ. Otherwise collocation is, as it never ends on a saddle.
        solver = (
            method._solver if model.free and isinstance(method, Preferred) else Collocation(rtol=method.rtol)._solver
        )
        solver = dataclasses.replace(solver, max_steps=min(solver.max_steps, _WARM_STEPS))
        layout, batched = Layout.whole(model), False
    else:
        layout = Layout(model.field.inputs) if solver.starts_unforced else Layout.whole(model)
        fewest = _REPAYS_CONFIRMING if only_confirms(solver, model) else _REPAYS_ITERATION[not solver.starts_unforced]
        batched = segments <= _LONGEST and size >= fewest
        solver = dataclasses.replace(solver, dense=dense or not batched)
    shares_mesh = batched or solver.starts_unforced or not has_barrier(model)
    mesh = first_mesh(solver, family, anchors.points[solved], outcomes, shares_mesh)
    return Road(family, request, space, Iterating(family, solver, layout, batched, shares_mesh), force, mesh, shooting)
