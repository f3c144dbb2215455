"""Sets given by constraint functions, whose multipliers a solve reports."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax.layout import Layout
from jaxvi._jax.pytree import PyTree, pytree, replace, static
from jaxvi._jax.tracing import explained, trace
from jaxvi.numerics import polyhedral
from jaxvi.numerics.checks import require_callable
from jaxvi.sets.base import Multipliers, Offer
from jaxvi.sets.boxes import WithBounds, require_bounds


@pytree
class Inequalities(WithBounds):
    """g(x) ≤ 0, and optionally h(x) = 0, for smooth JAX functions that need not be convex.

    A solution is a point that meets the Karush-Kuhn-Tucker conditions. There is no projection, so
    F must be defined a little way beyond g and h too. But the default solver takes F, g and h only
    within `lower` and `upper`, which are given as for a `Box`, and get no multipliers.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> outside_disc = Inequalities(lambda x: 1 - x @ x)
    >>> sol = vi.solve(lambda x: x - jnp.array([0.5, 0.0]), outside_disc, jnp.array([2.0, 0.0]))
    >>> sol.x.round(6), sol.multipliers.round(6)
    (Array([1., 0.], dtype=float64), Array([0.25], dtype=float64))
    """

    g: Callable[[PyTree], PyTree]
    h: Callable[[PyTree], PyTree] | None = None
    lower: PyTree = dataclasses.field(default=None, kw_only=True)
    upper: PyTree = dataclasses.field(default=None, kw_only=True)
    _layout: Layout | None = static(None, init=False, repr=False)

    _offers = Offer.CONSTRAINTS

    def __post_init__(self) -> None:
        require_callable("Inequalities g", self.g)
        if self.h is not None:
            require_callable("Inequalities h", self.h)
        require_bounds("Inequalities", *self._bounds())
        object.__setattr__(self, "_layout", None)

    def _bind(self, layout: Layout) -> "Inequalities":
        if self._layout is not None:
            return self
        with explained("Inequalities g", layout):
            g = trace(self.g, layout.example).transparent(True)
        with explained("Inequalities h", layout):
            h = None if self.h is None else trace(self.h, layout.example).transparent(True)
        return replace(self, g=g, h=h, _layout=layout, **self._flat_bounds(layout))

    def _call(self, fn: Any, x: Array) -> Array:
        assert self._layout is not None
        values = jax.tree.leaves(fn(self._layout.unflatten(x))) if fn else []
        return self._layout.flatten(values) if values else jnp.zeros(0, x.dtype)

    def _is_empty(self) -> ArrayLike:
        return self._core()._is_empty()

    def _enter(self, x: Array) -> Array:
        return self._core()._enter(x)

    def _inequalities(self, x: Array) -> Array:
        return self._call(self.g, x)

    def _equalities(self, x: Array) -> Array:
        return self._call(self.h, x)

    def _counts_for(self, layout: Layout) -> tuple[int, int]:
        traced: Any = self.g, self.h
        g, h = (sum(a.size for a in jax.tree.leaves(fn and fn.shape)) for fn in traced)
        return g, h

    def _multipliers(self, x: Array, f: Array, known: Multipliers | None = None) -> Multipliers:
        if known is not None:
            return known

        def rows(x: Array) -> Array:
            faces = self._core()._faces(x)
            return jnp.concatenate([self._equalities(x), self._inequalities(x), faces])

        u, v = normal_weights(-f, jax.jacrev(rows)(x), -rows(x), len(self._equalities(x)))
        return u[: len(self._inequalities(x))], v

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        u, v = self._multipliers(x, f, multipliers)
        (g, h), pull = jax.vjp(lambda x: (self._inequalities(x), self._equalities(x)), x)
        stationary = self._core()._residual(x, f + pull((u, v))[0], None)
        return jnp.abs(jnp.concatenate([stationary, jnp.minimum(u, -g), h]))

    def _report(self, u: Array, v: Array) -> tuple[Any, Any]:
        return u, v if v.size else None

    def _named(self, u: Array, v: Array) -> tuple[Any, Any]:
        def like(fn: Any, values: Array | None) -> PyTree:
            if values is None or not values.size or hasattr(fn.shape, "shape"):
                return values
            return Layout.of(fn.shape).unflatten(values)

        return tuple(map(like, (self.g, self.h), self._report(u, v)))


def normal_weights(v: Array, A: Array, b: Array, equalities: int) -> Multipliers:
    """The multipliers of projecting `v` onto Ax ≤ b; zero where that set is empty."""
    weights = jnp.nan_to_num(polyhedral.project(v, A, b, equalities)[1])
    return jnp.maximum(weights[equalities:], 0), weights[:equalities]
