"""How to put `args` together again from a model, which holds only their numbers."""

import pickle
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.driver import is_traced
from .callables import Fixed


@dataclass(frozen=True)
class Number:
    """A leaf that is one of the `arguments` of the dynamics, counted from the last."""

    position: int
    whole: bool  # It was a Python integer.


@dataclass(frozen=True, eq=False)
class Recipe:
    """The structure of `args`. It has no `tree` if it has been through a pickle that could not hold that."""

    tree: Any = None
    leaves: tuple[Number | Fixed, ...] = ()

    @classmethod
    def of(cls, args: PyTree, positions: dict[int, int]) -> "Recipe":
        leaves, tree = jax.tree.flatten(args)
        parts = (Number(positions[i], type(v) is int) if i in positions else Fixed(v) for i, v in enumerate(leaves))
        return cls(tree, tuple(parts))

    def __call__(self, arguments: tuple[Array, ...], found: dict[int, Array]) -> PyTree:
        """`found` has the values of the free leaves."""
        if self.tree is None:
            raise ValueError("`args` held something that cannot be pickled, so this copy of the solution lacks them.")

        def value(leaf: Number | Fixed) -> Any:
            if isinstance(leaf, Fixed):
                return leaf.value
            number = arguments[leaf.position]
            return int(number) if leaf.whole and not is_traced(number) and not np.ndim(number) else number

        return jax.tree.unflatten(self.tree, [found.get(i, value(leaf)) for i, leaf in enumerate(self.leaves)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self._key == other._key

    def __hash__(self) -> int:
        return len(self.leaves)

    @property
    def _key(self) -> tuple:
        """A function among the leaves is left out: what it does is in the model, and a fresh lambda equals no other."""
        return self.tree, [None if isinstance(v, Fixed) and callable(v.value) else v for v in self.leaves]

    def __deepcopy__(self, memo: dict) -> "Recipe":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # The tree structure of an Equinox module does not survive pickling, but a module does.
        try:
            return _restore, (pickle.dumps(jax.tree.unflatten(self.tree, self.leaves)),)
        except (pickle.PicklingError, AttributeError, TypeError):
            return Recipe, ()


def _restore(data: bytes) -> Recipe:
    leaves, tree = jax.tree.flatten(pickle.loads(data))
    return Recipe(tree, tuple(leaves))


@dataclass(frozen=True, eq=False)
class Unseen:
    """Carries a `Recipe` to the solution past every cache, since names and labels in `args` must compile nothing."""

    recipe: Recipe = Recipe()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unseen)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Unseen, ()

    def __deepcopy__(self, memo: dict) -> "Unseen":
        return self
