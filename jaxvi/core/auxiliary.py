"""The further values that F returns with `has_aux=True`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.layout import Layout
from jaxvi._jax.pytree import PyTree, pytree
from jaxvi._jax.tracing import Traced, explained, snapshot, trace_with
from jaxvi.core.failure import masked


@pytree
class Auxiliary:
    """F with both its results. Only the solution's own kernel takes the second."""

    F: Traced
    args: list[Any]

    @staticmethod
    def of(F: Callable[..., Any], layout: Layout, args: PyTree) -> "Auxiliary":
        with explained("F", layout):
            both, data = trace_with(F, layout.example, args)
        return Auxiliary(both, snapshot(data))

    def at(self, x: PyTree, solved: Array) -> PyTree:
        """The values at x. Like x, they have NaN derivatives unless it is `solved`."""

        def values(at: tuple[Auxiliary, PyTree]) -> list[Array]:
            return jax.tree.leaves(at[0].F(at[1], at[0].args)[1])

        def is_real(value: Any) -> bool:
            return jnp.issubdtype(value.dtype, jnp.inexact)

        real = iter(masked(lambda at: list(filter(is_real, values(at))), (self, x), solved))
        leaves = (next(real) if is_real(a) else a for a in values(lax.stop_gradient((self, x))))
        return jax.tree.unflatten(jax.tree.structure(self.F.shape[1]), leaves)


def first_result(F: Callable[..., Any]) -> Callable[..., PyTree]:
    """F without its further values."""

    def value(*args: Any) -> PyTree:
        pair = F(*args)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError("with has_aux=True it must return a pair (value, aux)")
        return pair[0]

    return value
