"""One smooth piece of a path, on which each entry of z is either free or held at one bound.

A point is w = (z, t). On a piece the free rows of the lifted mapping are zero. The piece ends where
a margin is: a free entry's distance from a bound, or the force that holds an entry there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.pytree import replace
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Task, default_tolerance
from jaxvi.linear.dense import Dense
from jaxvi.linear.matrix import finite, reciprocal

_MOST_CORRECTIONS = 10
# Newton's steps shrink at least this fast, from a point that is near enough to one branch alone.
_CONTRACTION = 0.5


def precision(dtype: jnp.dtype) -> float:
    """To which a kink is located, as a share of the variables' sizes. Rounding leaves it room."""
    return float(jnp.finfo(dtype).eps) ** 0.7


def at_time(task: Task, t: Array) -> Task:
    return replace(task, args=[t, *task.args[1:]])


class Point(NamedTuple):
    """What one linearisation shows. Margins are in units of the variables' and the rows' sizes."""

    w: Array
    tangent: Array
    margins: Array  # from the lower bounds, and then from the upper ones
    slopes: Array  # of the margins along the tangent
    errors: Array  # each row's violation over its size
    lengths: Array  # how far each variable may be expected to move
    orientation: Array  # a sign that changes only where branches cross; 0 if it is not known


class Pieces:
    """The pieces of a path. `sides` is −1, 0 or 1: at the lower bound, free, at the upper."""

    def __init__(self, task: Task) -> None:
        self.task, self.lifted = task, Lifted(task.problem(0))
        zeros, (lower, upper, *_) = (
            jnp.zeros(self.lifted.size, task.layout.dtype),
            self.lifted.scalars,
        )
        self.lower = zeros + (-jnp.inf if lower is None else lower)
        self.upper = zeros + (jnp.inf if upper is None else upper)

    def mapping(self, z: Array, t: Array) -> Array:
        return Lifted(at_time(self.task, t).problem(0)).evaluate(z)[0]

    def held(self, z: Array, sides: Array) -> Array:
        """z with its held entries on their bounds."""
        return jnp.where(sides < 0, self.lower, jnp.where(sides > 0, self.upper, z))

    def sides(self, z: Array) -> Array:
        near = default_tolerance(z.dtype) * jnp.abs(z)
        high = (self.upper - z <= near).astype(jnp.int32)
        return jnp.where(z - self.lower <= near, -1, high)

    def examine(self, w: Array, sides: Array, units: Array, normal: Array) -> tuple[Point, Array]:
        """The point w, and Newton's step from it to the piece, at right angles to `normal`.

        The step and `normal` are in `units`.
        """
        z, t, free, finfo = w[:-1], w[-1], sides == 0, jnp.finfo(w.dtype)
        # F may be undefined beyond a bound, so there it is continued along its tangent.
        inside = self.lifted.clip(z)
        value, product = jax.linearize(lambda z: self.mapping(z, t), inside)
        J = self.lifted.problem.linear.jacobian(product, z)
        rate = finite(jax.jvp(lambda t: self.mapping(inside, t), (t,), (units[-1],))[1])
        value += J @ (z - inside)
        rows = reciprocal(J.row_norms(units[:-1]) + jnp.abs(rate))

        # Eliminating t last keeps J's pattern. The shift lets H be singular, as it is at a fold and
        # along an edge of solutions. It changes the steps a little, and the points not at all.
        diagonal = jnp.where(free, finfo.eps**0.75, jnp.ones_like(z))
        H = J.scaled(jnp.where(free, rows, 0), units[:-1], diagonal)
        factors = H.factor(default_tolerance(w.dtype) / 10)
        right = jnp.where(free[None], -rows[None] * jnp.stack([value, rate]), 0)
        fix, along = jnp.where(free[None], lax.map(factors.solve, right), 0)
        fix, way = jnp.pad(fix, (0, 1)), jnp.pad(along, (0, 1), constant_values=1)
        step = fix - way * (normal @ fix) / (normal @ way)
        sign = jnp.where(normal @ way < 0, -1, 1).astype(w.dtype)
        tangent = sign * way / jnp.abs(way).max()

        force, change = rows * value, rows * (J @ (units * tangent)[:-1] + rate * tangent[-1])
        margins, slopes = [], []
        for bound, side in (self.lower, -1), (self.upper, 1):
            own = jnp.where(free, (z - bound) / units[:-1], force)
            counts = (free | (sides == side)) & (self.lower < self.upper)
            margins.append(jnp.where(counts, -side * own, jnp.inf))
            slopes.append(-side * jnp.where(free, tangent[:-1], change))

        terms = J.row_norms(z) + jnp.abs(rate)
        lengths = finite(1 / J.column_norms(jnp.where(terms > 0, 1 / terms, 0)))
        point = Point(
            w=w,
            tangent=tangent * units,
            margins=jnp.concatenate(margins),
            slopes=jnp.concatenate(slopes),
            errors=jnp.where(free, jnp.abs(force), jnp.maximum(sides.astype(w.dtype) * force, 0)),
            lengths=jnp.maximum(lengths, finite(jnp.abs(along) * units[:-1])),
            orientation=sign * (jnp.linalg.slogdet(H.array)[0] if isinstance(H, Dense) else 0),
        )
        return point, jnp.where(jnp.isfinite(value).all(), step, jnp.nan)

    def correct(
        self, blank: Point, w: Array, sides: Array, units: Array, normal: Array, stays: Array
    ) -> tuple[Point, Array]:
        """Newton's method from w, unless it `stays`. Also returns the size of the next step."""
        least = precision(w.dtype) / 100

        def advance(carry: tuple[Point, Array, Array, Array, Array]) -> tuple:
            _, w, before, count, _ = carry
            point, step = self.examine(w, sides, units, normal)
            size = jnp.abs(step).max()
            going = (size > least) & (size < _CONTRACTION * before) & (count < _MOST_CORRECTIONS)
            return point, w + units * step, size, count + 1, going & ~stays

        first = blank, w, jnp.full((), jnp.inf, w.dtype), jnp.int32(1), jnp.bool_(True)
        point, _, size, *_ = lax.while_loop(lambda carry: carry[-1], advance, first)
        return point, size
