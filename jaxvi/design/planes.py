"""Tangent planes from several points, and the quadratic programme on the highest of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi.design.objective import Point
from jaxvi.design.search import violation
from jaxvi.numerics import polyhedral

# Where k kinks meet, k + 1 points are needed. Twice that leaves room to replace the stale ones.
_MOST_POINTS = 64
# See `solve`. A larger value comes nearer to the true programme, and loses more to rounding.
_DEPTH = 10


class Bundle(NamedTuple):
    """Earlier points, with the rounds for which each has had no weight."""

    points: Point
    unused: Array

    @staticmethod
    def of(point: Point) -> "Bundle":
        slots = min(2 * len(point.params) + 4, _MOST_POINTS)
        points = jax.tree.map(lambda a: jnp.broadcast_to(a, (slots, *a.shape)), point)
        return Bundle(points, jnp.zeros(slots, jnp.int32))

    def used(self, *weights: Array) -> "Bundle":
        """The bundle a round later, in which its planes had these multipliers."""
        counted = (jnp.concatenate(weights, 1) > 0).any(1)
        return self._replace(unused=jnp.where(counted, 0, self.unused + 1))

    def add(self, point: Point) -> "Bundle":
        """Put `point` in place of the one that has been unused for longest."""
        leaves = jnp.argmax(self.unused).astype(jnp.int32)
        here = (np.arange(len(self.unused), dtype=np.int32) == leaves) & point.sound

        def put(column: Array, new: Array) -> Array:
            return jnp.where(here.reshape(-1, *[1] * new.ndim), new[None], column)

        return Bundle(jax.tree.map(put, self.points, point), jnp.where(here, 0, self.unused))

    def after(self, centre: Point) -> Point:
        """The points, with `centre` first."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), centre, self.points)


class Programme(NamedTuple):
    """Minimise ½‖z‖² + loss(d) + maxᵢ(0, pricesᵢ·constraintᵢ(d)) over d = basis·z in a box.

    Function i is the highest of its planes, heights[j, i] + ⟨gradients[j, i], d⟩. A height of −∞
    leaves a plane out. The box is −down ≤ d ≤ up.
    """

    basis: Array
    heights: Array
    prices: Array
    down: Array
    up: Array


class Answer(NamedTuple):
    """The best d, and the multipliers of the planes, of which the loss's sum to one.

    `short` is whether the prices were too low for d to meet the constraints' planes.
    """

    d: Array
    weights: Array
    short: Array


def solve(programme: Programme, gradients: Array) -> Answer:
    """The solution, or NaN if rounding defeats it.

    Two more variables bound the loss's planes and the constraints' from above. They enter linearly,
    which is the limit of pulling them towards a point far below. So this is a projection.
    """
    basis, heights, prices, down, up = programme
    (points, functions, n), dtype = gradients.shape, gradients.dtype
    prices = jnp.concatenate([np.ones(1, dtype), prices])[None]
    slopes, heights = (gradients @ basis) * prices[..., None], heights * prices
    depth = _DEPTH * jnp.sqrt(slopes[0, 0] @ slopes[0, 0] + violation(heights[0, 1:]))
    depth = jnp.where(depth > 0, depth, 1)

    count = points * functions
    bounding = np.zeros((count + 2 * n + 1, 2), dtype)
    bounding[np.arange(count), np.minimum(np.arange(count) % functions, 1)] = bounding[-1, 1] = -1
    rows = jnp.concatenate([slopes.reshape(count, n), basis, -basis, np.zeros((1, n), dtype)])
    A = jnp.concatenate([rows, depth * bounding], 1)
    b = jnp.concatenate([-heights.ravel(), up, down, np.zeros(1, dtype)])
    point, u = polyhedral.project(depth * np.repeat([0, -1], [n, 2]).astype(dtype), A, b)

    weights, above, below, floor = jnp.split(jnp.maximum(u, 0), [count, count + n, count + 2 * n])
    weights = weights.reshape(points, functions) * prices
    d = jnp.where(above > 0, up, jnp.where(below > 0, -down, basis @ point[:n]))
    return Answer(d, weights / weights[:, 0].sum(), floor[0] == 0)
