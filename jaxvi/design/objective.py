"""The loss, the constraints and their gradients, from the parameters and an earlier equilibrium."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi import markets
from jaxvi._jax.layout import Layout, arrays_for_lists
from jaxvi._jax.pytree import PyTree, replace, strong
from jaxvi.core.solution import Solution


class Point(NamedTuple):
    """Flat parameters and what was found there. At a point that failed, every value is infinite.

    Row 0 of `values` and `gradients` is the loss's, and the other rows are the constraints'.
    """

    params: Array
    values: Array
    gradients: Array

    @property
    def sound(self) -> Array:
        return self.values[0] < jnp.inf


@dataclasses.dataclass(eq=False)
class Objective:
    """The user's functions. Unless `warm`, every solve begins at `start`."""

    loss: Callable[[Any, PyTree], Array]
    constraints: Callable[[Any, PyTree], PyTree] | None
    equilibrium: Callable[[PyTree, Any], Any]
    layout: Layout
    start: Any
    warm: bool
    rows: Layout | None = None  # of what `constraints` returns, once `evaluate` has been traced

    def solve(self, params: Array, earlier: Any) -> Any:
        start = jax.tree.map(_start_from, earlier, is_leaf=_is_result) if self.warm else self.start
        return self.equilibrium(self.layout.unflatten(params), start)

    def evaluate(self, params: Array, earlier: Any) -> tuple[Point, Any]:
        """One solve, and one pass backwards for the loss and all the constraints together."""

        def measure(flat: Array) -> tuple[Array, Any]:
            result, params = self.solve(flat, earlier), self.layout.unflatten(flat)
            values = [_one_number(self.loss(result, params))]
            if self.constraints is not None:
                rows = _numbers(self.constraints(result, params))
                self.rows = Layout.of(rows, "constraints")
                values += jax.tree.leaves(rows)
            return self.layout.flatten(values), result

        values, backwards, result = jax.vjp(measure, params, has_aux=True)
        if len(values) == 1:
            gradients = backwards(jnp.ones_like(values))[0][None]
        else:
            gradients = jax.vmap(backwards)(jnp.eye(len(values), dtype=values.dtype))[0]
        # A limit of infinity is no limit.
        slack = -(jnp.finfo(values.dtype).max ** 0.25)
        values = jnp.where((values == -jnp.inf) & (np.arange(len(values)) > 0), slack, values)
        sound = jnp.isfinite(jnp.concatenate([params, values, gradients.ravel()])).all()
        for each in results_in(result):
            sound &= jnp.all(each.converged)
        point = Point(params, jnp.where(sound, values, jnp.inf), jnp.where(sound, gradients, 0))
        return point, strong(result)

    def stand_in(self, params: Array) -> Any:
        """A result that starts a solve as `start` does, made without solving; or else None.

        With it, the first solve runs in the same compiled code as all the others.
        """
        start = arrays_for_lists(self.start)
        leaves = jax.tree.leaves(start, is_leaf=_is_result)
        if not leaves or not all(isinstance(a, Array | np.ndarray | int | float) for a in leaves):
            return None
        shapes = jax.eval_shape(lambda p: self.equilibrium(self.layout.unflatten(p), start), params)
        parts, structure = jax.tree.flatten(shapes, is_leaf=_is_result)
        if not all(isinstance(part, Solution) for part in parts):
            return None
        if kinds(jax.tree.unflatten(structure, [part.x for part in parts])) != kinds(start):
            return None
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        return jax.tree.map(lambda part, x: replace(part, x=x), zeros, start, is_leaf=_is_result)


def kinds(tree: Any) -> Any:
    return jax.tree.structure(tree), list(map(np.shape, jax.tree.leaves(tree)))


def results_in(tree: Any) -> list[Any]:
    """The results of solves in what the user's `equilibrium` returned."""
    results = list(filter(_is_result, jax.tree.leaves(tree, is_leaf=_is_result)))
    if not results:
        found = "an array" if hasattr(tree, "shape") else f"a {type(tree).__name__}"
        raise ValueError(
            f"equilibrium returned {found}, which does not say whether it converged. Return the "
            "whole result of the solve, and take it apart in the loss."
        )
    return results


def _is_result(node: Any) -> bool:
    return hasattr(type(node), "converged")


def _start_from(result: Any) -> Any:
    """What the function that made `result` takes as a start."""
    if type(result) is Solution:
        return result.x
    return result.flows if isinstance(result, markets.Equilibrium) else result


def _one_number(loss: Any) -> Array:
    if not isinstance(loss, Array | float) or jnp.size(loss) != 1:
        found = f"shape {loss.shape}" if hasattr(loss, "shape") else f"a {type(loss).__name__}"
        raise ValueError(f"loss returned {found}. Return one number, such as a sum or a mean.")
    return jnp.reshape(loss, ())


def _numbers(rows: PyTree) -> PyTree:
    for leaf in jax.tree.leaves(rows, is_leaf=lambda _: rows is None):
        if not isinstance(leaf, Array | np.ndarray | np.number | int | float):
            found = "None" if leaf is None else f"a {type(leaf).__name__}"
        elif jnp.result_type(leaf).kind in "bc":
            found = f"values of dtype {jnp.result_type(leaf)}"
        else:
            continue
        raise ValueError(
            f"constraints returned {found}. Return real numbers that must be at most zero: "
            "for spending <= budget, return spending - budget."
        )
    return rows
