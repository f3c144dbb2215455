"""Who owns which variables, and how to read an argument that has an entry for each player."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi import sets, terms
from jaxvi._jax.layout import Layout, arrays_for_lists
from jaxvi._jax.pytree import PyTree

# These act on each entry alone, so one of them serves all players at once.
_ENTRYWISE = sets.Reals, sets.NonNegative, sets.Box, terms.L1


@dataclasses.dataclass(frozen=True)
class Players:
    """The rows of an array x, or the children of any other. `names` is None if they have none."""

    layout: Layout
    sizes: tuple[int, ...]
    names: tuple[Any, ...] | None

    @staticmethod
    def of(x: PyTree, name: str) -> "Players":
        layout = Layout.of(x, name)
        names = None
        if layout.is_array:
            count = (layout.shapes[0] or (0,))[0]
            sizes = tuple(layout.size // count for _ in range(count))
        else:
            children = jax.tree.leaves_with_path(x, is_leaf=lambda node: node is not x)
            sizes = tuple(Layout.of(child).size for _, child in children)
            keys = tuple(getattr(k, "key", getattr(k, "name", None)) for (k,), _ in children)
            names = None if None in keys else keys
        if not sizes or 0 in sizes:
            raise ValueError(
                f"{name} has {layout}. Give each player a strategy with at least one entry: a row "
                "of an array, or an item of a tuple or dict."
            )
        return Players(layout, sizes, names)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def keyed(self) -> bool:
        """Whether the players are known by name alone."""
        return isinstance(self.layout.example, Mapping)

    @property
    def owners(self) -> np.ndarray:
        """The player of each entry of the flat x."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def label(self, player: int) -> str:
        return repr(self.names[player] if self.names else player)

    def each(self, name: str, values: Any) -> list[Any]:
        """The entries of a sequence or mapping, in the players' order."""
        if isinstance(values, Mapping):
            if self.names is None or set(values) != set(self.names):
                known = f"are {list(self.names)}" if self.names else "have no names"
                raise ValueError(
                    f"{name} has the keys {list(values)}, but the players in x0 {known}. "
                    f"Lay {name} out as x0 is."
                )
            return [values[key] for key in self.names]
        if self.keyed:
            raise ValueError(f"x0 is a dict, so {name} must be one too, with the same keys.")
        if not isinstance(values, list | tuple) or len(values) != len(self):
            found = len(values) if isinstance(values, list | tuple) else repr(values)
            raise ValueError(
                f"{name} must have an entry for each of the {len(self)} players in x0, but it has "
                f"{found}. For strategies of unequal sizes, make x0 a tuple with an array a player."
            )
        return list(values)

    def vector(self, name: str, values: Any) -> Any:
        """One number a player, from an array or from what `each` takes."""
        if hasattr(values, "shape") and not self.keyed:
            if values.shape == (len(self),):
                return jnp.asarray(values, self.layout.dtype)
            found: Any = values.shape
        else:
            parts = self.each(name, values)
            if all(np.size(part) == 1 for part in parts):
                return self.layout.flatten(parts)
            found = list(map(np.shape, parts))
        raise ValueError(
            f"{name} must be one number for each of the {len(self)} players, but the shape is "
            f"{found}."
        )

    def product(self, own: Any) -> Any:
        """The set of x, from a set for each player or one for them all."""
        moving = lambda node: isinstance(node, sets.Moving)  # noqa: E731
        if any(map(moving, jax.tree.leaves(own, is_leaf=moving))):
            raise ValueError(
                "sets holds a Moving set, but a player's set sees only that player's strategy. "
                "Give constraints that involve the others as private=[g0, g1, ...]."
            )
        if not isinstance(own, list | tuple | Mapping):
            if type(own) in _ENTRYWISE:
                return own
            shape = self.layout.shapes[0]
            if type(own) is sets.Simplex and self.layout.is_array and len(shape) == 2:
                return own if np.ndim(own.total) else sets.Simplex(own.total * np.ones(len(self)))
            parts = [own] * len(self)
        else:
            parts = self.each("sets", own)
        if self.names:
            return sets.Product(dict(zip(self.names, parts, strict=True)))
        scalars = self.layout.is_array and len(self.layout.shapes[0]) == 1
        return sets.Product(parts, sizes=self.sizes if scalars else None)


def strategies(x: PyTree) -> PyTree:
    """x with lists of numbers as arrays. A list of unequal lists holds one strategy each."""
    try:
        return arrays_for_lists(x)
    except ValueError:
        return [arrays_for_lists(own) for own in x] if type(x) is list else arrays_for_lists(x)
