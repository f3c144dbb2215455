"""Convex terms φ, for mixed problems: ⟨F(x), y − x⟩ + φ(y) − φ(x) ≥ 0 for all y.

A term goes where a set would, in `solve` or in a `Product`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax.layout import Layout, arrays_for_lists, cast, floating
from jaxvi._jax.pytree import PyTree, is_traced, pytree, replace, static
from jaxvi._jax.tracing import explained, trace
from jaxvi.numerics.checks import require_callable, require_non_negative
from jaxvi.numerics.norms import root
from jaxvi.sets.base import Multipliers, Scalars, Term

__all__ = ["L1", "GroupNorm", "Prox"]


@pytree
class L1(Term):
    """φ(x) = Σ weightᵢ |xᵢ|. The weight is a scalar, or is laid out as x is.

    >>> L1(1.0).prox([3.0, -0.5])
    Array([2., 0.], dtype=float64)
    """

    weight: PyTree = 1.0

    def __post_init__(self) -> None:
        require_non_negative("L1 weight", self.weight)

    def _bind(self, layout: Layout) -> "L1":
        return replace(self, weight=layout.spread(self.weight, "L1 weight"))

    def _is_valid(self) -> ArrayLike:
        return jnp.all(self.weight >= 0)

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = floating(x)
        v, reach = x.ravel(), step * self._bind(Layout.of(x)).weight
        shrunk = jnp.where((jnp.abs(v) <= reach) & (reach > 0), 0, v - jnp.sign(v) * reach)
        return shrunk.reshape(x.shape)

    def _prox_in(self, x: Array, metric: Array | None) -> Array:
        if metric is not None and metric.ndim == 1:
            return self.prox(x, 1 / metric)
        return super()._prox_in(x, metric)

    def _enter(self, x: Array) -> Array:
        return x

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        return jnp.abs(jnp.clip(x, f - self.weight, f + self.weight))

    def _scalars(self, size: int) -> Scalars:
        return Scalars(weight=self.weight)


@pytree
class GroupNorm(Term):
    """φ(x) = Σ weightₖ ‖x in group k‖₂, which sets whole groups to zero.

    `groups` gives each entry of x the number of its group, from 0. Without it, the groups are the
    rows of a matrix, or the leaves of a pytree; a vector is one group. The weight is a scalar, or
    has one entry a group.

    >>> GroupNorm(1.0, groups=[0, 0, 1]).prox([3.0, 4.0, 0.5]).round(12)
    Array([2.4, 3.2, 0. ], dtype=float64)
    """

    weight: Any = 1.0
    groups: PyTree = None
    _count: int | None = static(None, init=False, repr=False)

    def __post_init__(self) -> None:
        require_non_negative("GroupNorm weight", self.weight)
        object.__setattr__(self, "_count", None)

    def _bind(self, layout: Layout) -> "GroupNorm":
        if self._count is not None:
            return self
        if self.groups is not None:
            leaves = jax.tree.leaves(arrays_for_lists(self.groups))
            xp = jnp if is_traced(leaves) else np
            groups = xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in leaves])
        elif layout.is_array:
            groups = np.arange(layout.size) // (layout.shapes[0] or (1,))[-1]
        else:
            groups = np.repeat(np.arange(len(layout.shapes)), list(map(math.prod, layout.shapes)))
        known = not is_traced(groups)
        integers = groups.size == layout.size and groups.dtype.kind in "iu"
        if not integers or (known and groups.min() < 0):
            raise ValueError(
                f"GroupNorm groups must give each entry of x, which has {layout}, an integer "
                f"from 0 up. It has {groups.size} entries of type {groups.dtype}."
            )
        weight = cast(self.weight, layout.dtype)
        count = int(groups.max()) + 1 if known else weight.size if weight.ndim else layout.size
        if weight.shape not in ((), (count,)):
            raise ValueError(
                f"GroupNorm weight has shape {weight.shape}, but there are {count} groups. "
                "Give one number, or one for each group."
            )
        return replace(self, weight=weight, groups=groups, _count=count)

    def _is_valid(self) -> ArrayLike:
        return jnp.all(self.weight >= 0)

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = floating(x)
        bound = self._bind(Layout.of(x))
        v, weight = x.ravel(), jnp.broadcast_to(bound.weight, (bound._count,))
        reach = step * weight[bound.groups]
        length = root(jax.ops.segment_sum(v**2, bound.groups, bound._count))[bound.groups]
        kept = jnp.where(
            length > reach, 1 - reach / jnp.where(length, length, 1), (reach == 0).astype(x.dtype)
        )
        return (v * kept).reshape(x.shape)

    def _block_max(self, v: Array) -> Array:
        return jax.ops.segment_max(v, self.groups, self._count)[self.groups]

    def _enter(self, x: Array) -> Array:
        return x


@pytree
class Prox(Term):
    """Any convex term, given by its proximal map.

    `fn(x, step)` is a JAX function that returns the y minimising φ(y) + ‖y − x‖² / (2 step).

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> ridge = Prox(lambda x, step: x / (1 + step))
    >>> vi.solve(lambda x: x - 3, ridge, jnp.zeros(1)).x.round(6)
    Array([1.5], dtype=float64)
    """

    fn: Callable[[PyTree, Array], PyTree]
    _layout: Layout | None = static(None, init=False, repr=False)

    def __post_init__(self) -> None:
        require_callable("Prox fn", self.fn)
        object.__setattr__(self, "_layout", None)

    def _bind(self, layout: Layout) -> "Prox":
        if self._layout is not None:
            return self
        with explained("Prox fn(x, step)", layout):
            fn = trace(self.fn, layout.example, jax.ShapeDtypeStruct((), layout.dtype))
        layout.require_like(fn.shape, "Prox fn")
        return replace(self, fn=fn, _layout=layout)

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = floating(x)
        bound = self._bind(Layout.of(x))
        assert bound._layout is not None
        y = bound.fn(bound._layout.unflatten(x.ravel()), jnp.asarray(step, x.dtype).max())
        return bound._layout.flatten(y).reshape(x.shape)
