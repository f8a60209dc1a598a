"""What `identify` and `fit` share: their progress and their result."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._problem.format import table
from .._solve.progress import DELAY
from .box import SearchBox, Unit
from .laboratory import Measurement


@dataclass(frozen=True)
class Identification:
    """What `identify` or `fit` found.

    Attributes:
        parameters: The estimate of each parameter.
        uncertainty: Its standard error: the truth lies within twice this about 95 times in 100. Infinite for a
            parameter that is `unidentifiable`.
        experiments: How many measurements or recordings it rests on.
        on_bound: The parameters whose best value lies on or beyond a bound.
        unidentifiable: The parameters that the data do not determine.
        measurements: Every experiment of `identify`, in order.
    """

    parameters: dict[str, float]
    uncertainty: dict[str, float]
    experiments: int
    on_bound: tuple[str, ...]
    unidentifiable: tuple[str, ...]
    measurements: tuple[Measurement, ...] = field(repr=False)

    @classmethod
    def of(
        cls,
        box: SearchBox,
        point: Unit,
        errors: Unit,
        experiments: int,
        on_bound: Bool[np.ndarray, " k"],
        unknown: Bool[np.ndarray, " k"],
        measurements: Sequence[Measurement] = (),
    ) -> "Identification":
        names, errors = box.names, errors * box.widths(point)
        return cls(
            box.keywords(point),
            dict(zip(names, np.where(unknown, np.inf, errors).tolist(), strict=True)),
            experiments,
            tuple(itertools.compress(names, on_bound & ~unknown)),
            tuple(itertools.compress(names, unknown)),
            tuple(measurements),
        )

    def __repr__(self) -> str:
        notes = dict.fromkeys(self.on_bound, "  (on a bound)") | dict.fromkeys(
            self.unidentifiable, "  (cannot be identified)"
        )
        rows = [
            (name, f"{value:.8g} ± {self.uncertainty[name]:.2g}{notes.get(name, '')}")
            for name, value in self.parameters.items()
        ]
        return table("Identification", (), [*rows, ("experiments", str(self.experiments))])


def progress_bar(label: str, total: int | None, unit: str, progress: bool | None) -> Any:
    """As a sweep's: by default it appears only if the wait is long."""
    from tqdm import tqdm  # The plain one needs no widgets in a notebook.

    delay = DELAY if progress is None else 0
    return tqdm(desc=label, total=total, unit=unit, delay=delay, disable=progress is False, leave=False, miniters=0)
