"""Which rows a failed solve leaves unsatisfied, by name."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.jaxprs import has_kink
from jaxvi._jax.pytree import PyTree, exportable, pytree
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import default_tolerance
from jaxvi.sets.base import Offer
from jaxvi.sets.constrained import Inequalities

_SHOWN = 3
KINK_ADVICE = (
    "g and h must be smooth. Write max(a, b) ≤ 0 as a ≤ 0 and b ≤ 0, and for |x| add a variable t "
    "with x ≤ t and −x ≤ t."
)


@exportable
@pytree
class Faults:
    """The value of each row that fails, and zero for each that holds.

    The names lie in the pytrees' keys, so that results of different models have one structure.

    Attributes:
        F: flat, with the forces of the constraints.
        g, h: laid out as the multipliers are, by name if they have names.
        kinked: whether g or h applies something such as `abs` to x.
    """

    F: Array
    g: PyTree
    h: PyTree
    kinked: Array

    @staticmethod
    def at(lifted: Lifted, z: Array, f: Array, slack: Array, failed: Array) -> "Faults":
        """Those at z, where F is f, and its rows may be off by `slack`."""
        K, value = lifted.set, lifted.mapping(z, f)
        (force, (minus_g, minus_h)), tol = lifted.split(value), default_tolerance(z.dtype)

        def kept(value: Array, error: Array, allowed: Array | float) -> Array:
            return jnp.where(failed & ~(jnp.isfinite(value) & (error <= allowed)), value, 0)

        by_x, (by_g, by_h) = lifted.split(errors(lifted, z, value))
        g, h = K._named(kept(-minus_g, by_g, tol), kept(-minus_h, by_h, tol))
        kinked = K._contains(Inequalities) and has_kink(lifted.constraints, f)
        return Faults(kept(force, by_x, slack), g, h, jnp.bool_(kinked))

    def describe(self, unknowns: Sequence[tuple[str, PyTree]]) -> str:
        """The rows that are not finite, or else the worst. `unknowns` make up the flat x."""
        levels = flat([tree for _, tree in unknowns])
        values = flat([self.F, self.g, self.h])
        sizes = np.where(np.isnan(values), np.inf, np.abs(values))
        sizes = np.where(np.isinf(sizes), sizes, 0) if np.isinf(sizes).any() else sizes
        # A constraint that is not finite spoils the rows of all its variables.
        causes = np.isinf(sizes) & (np.arange(len(values)) >= len(self.F))
        failing = np.lexsort((-sizes, ~causes))[: np.count_nonzero(sizes)]
        groups = [*unknowns, ("g", self.g), ("h", self.h)]
        lines = []
        for row, name in zip(failing, names(groups, failing[:_SHOWN]), strict=False):
            if row < len(levels):
                lines.append(f"{name}: F is {values[row]:.6g} at the level {levels[row]:.6g}")
            else:
                lines.append(f"{name}: the constraint is {values[row]:.6g}")
        if len(failing) > _SHOWN:
            lines.append(f"and {len(failing) - _SHOWN} more: see diagnostics.listing")
        return "\n".join(lines)


def errors(lifted: Lifted, z: Array, value: Array) -> Array:
    """Each row's natural residual, where the lifted mapping has this value."""
    (x, (u, _)), (force, (minus_g, minus_h)) = lifted.split(z), lifted.split(value)
    # A set with only a linear minimiser has one gap for all its rows.
    by_row = Offer.PROX in lifted.core._offers
    by_x = lifted.core._residual(x, force, None) if by_row else 0 * force
    return jnp.abs(lifted.join(by_x, (jnp.minimum(u, minus_g), minus_h)))


def flat(tree: PyTree) -> np.ndarray:
    """A pytree's numbers as one vector on the host."""
    return np.concatenate([np.ravel(np.asarray(a)) for a in jax.tree.leaves(tree)] or [np.zeros(0)])


def names(groups: Sequence[tuple[str, PyTree]], rows: Sequence[int] | np.ndarray) -> list[str]:
    """Names such as `wages[2]` for these entries of the groups' trees, flattened in turn.

    A group's own name is used where its tree has no key to start with, or one that is taken.
    """
    stems: dict[str, tuple[int, ...]] = {}
    for root, tree in groups:
        for path, leaf in jax.tree.leaves_with_path(tree):
            stem = "".join(map(_step, path))
            stem = stem[1:] if stem.startswith(".") and stem[1:] not in stems else root + stem
            while stem in stems:
                stem += "'"
            stems[stem] = getattr(leaf, "shape", ())
    leaves = list(stems.items())
    starts = np.cumsum([0, *(np.prod(shape, dtype=int) for _, shape in leaves)])

    def name(row: int) -> str:
        number = np.searchsorted(starts, row, side="right") - 1
        stem, shape = leaves[number]
        index = np.unravel_index(row - starts[number], shape)
        return f"{stem}[{', '.join(map(str, index))}]" if shape else stem

    return [name(row) for row in rows]


def _step(key: object) -> str:
    name = getattr(key, "key", getattr(key, "name", getattr(key, "idx", None)))
    return f".{name}" if isinstance(name, str) else f"[{name}]"
