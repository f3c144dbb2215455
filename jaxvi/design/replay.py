"""Serve an Optax line search from a table, so that it never holds a solver of its own.

A line search calls the loss inside its own loop. Handing it the real one would compile the solver
a second time, and lose the equilibrium that it found. So it gets a table of the points evaluated in
this step, in which an unknown point looks too good to refuse: the search stops there, and its
update names that point. The caller evaluates it, adds it to the table, and replays the update from
the same state. Once the update names a known point, the search has seen only true values.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Merit(NamedTuple):
    """What the optimiser is to lower, at one point."""

    params: Array
    value: Array
    gradient: Array


class Table(NamedTuple):
    """Row 0 is where the search begins. Points that come when the table is full are not kept."""

    params: Array
    losses: Array
    gradients: Array
    filled: Array

    @staticmethod
    def of(point: Merit, rows: int) -> "Table":
        columns = (jnp.broadcast_to(a, (rows, *a.shape)) for a in point)
        return Table(*columns, jnp.int32(1))  # type: ignore[call-arg]

    def add(self, point: Merit) -> "Table":
        pairs = zip(self[:3], point, strict=True)
        columns = (column.at[self.filled].set(new, mode="drop") for column, new in pairs)
        return Table(*columns, self.filled + 1)  # type: ignore[call-arg]

    def value(self, params: Array) -> Array:
        """The loss at `params`, with its gradient attached."""
        held = lax.stop_gradient(params)
        # The search and the caller may round the same point differently.
        size = jnp.abs(self.params) + jnp.abs(self.params[:1])
        same = (jnp.abs(self.params - held[None]) <= 4 * jnp.finfo(held.dtype).eps * size).all(1)
        row = jnp.argmax(same)
        known = self.losses[row] + self.gradients[row] @ (params - held)
        return jnp.where(same[row], known, -(jnp.finfo(held.dtype).max ** 0.5))
