"""Affine inequalities, equalities and bounds."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax.layout import Layout, cast
from jaxvi._jax.pytree import PyTree, pytree, replace, static
from jaxvi.numerics import polyhedral
from jaxvi.numerics.checks import require, require_finite
from jaxvi.sets import rows
from jaxvi.sets.base import Multipliers, Offer
from jaxvi.sets.boxes import WithBounds, require_bounds
from jaxvi.sets.constrained import normal_weights

_PAIRS = ("A", "b"), ("A_eq", "b_eq")
# A projection holds several dense matrices of up to this many entries: 1 GiB each in float64.
_MOST_ENTRIES = 2**27


@pytree
class Polyhedron(WithBounds):
    """Ax ≤ b, A_eq x = b_eq and lower ≤ x ≤ upper, where x is flattened. Any of them may be None.

    A matrix is dense, or sparse as SciPy's or a BCOO, and may have no rows. Rows may repeat or
    depend on each other, and an infinite b switches its row off. Bounds are given as for a `Box`.
    They cost less than rows, and get no multipliers.

    `project` is exact, by a dense active-set method, and gives NaN if the set is empty. On all but
    the smallest polyhedra, the default solver does without it.

    >>> Polyhedron([[1, 1], [1, 1]], [1, 1]).project([2.0, 1.0]).round(12) + 0
    Array([1., 0.], dtype=float64)
    >>> Polyhedron([[1, 1]], [1], lower=0.25).project([2.0, 1.0]).round(12)
    Array([0.75, 0.25], dtype=float64)
    """

    A: Any = None
    b: Any = None
    A_eq: Any = None
    b_eq: Any = None
    lower: PyTree = dataclasses.field(default=None, kw_only=True)
    upper: PyTree = dataclasses.field(default=None, kw_only=True)

    _offers = Offer.ALL

    def __post_init__(self) -> None:
        for matrix, side in _PAIRS:
            A, b = getattr(self, matrix), getattr(self, side)
            if (A is None) != (b is None):
                raise ValueError(f"Polyhedron needs both {matrix} and {side}, or neither.")
            if A is None:
                continue
            A, b = rows.as_matrix(A), b if isinstance(b, jax.Array) else cast(b, float)
            if A.shape == b.shape == (0,):
                A = b = None
            elif A.ndim != 2 or b.shape not in (A.shape[:1], ()):
                raise ValueError(
                    f"Polyhedron {matrix} has shape {A.shape} and {side} has shape {b.shape}. "
                    "Give a matrix with one row a constraint, and one number for each row."
                )
            else:
                require_finite(f"Polyhedron {matrix}", rows.entries(A))
                require(f"Polyhedron {side}", b, lambda v: ~np.isnan(v), "a number")
            object.__setattr__(self, matrix, A)
            object.__setattr__(self, side, b)
        require_bounds("Polyhedron", *self._bounds())

    def _bind(self, layout: Layout) -> "Polyhedron":
        bound = {}
        for matrix, side in _PAIRS:
            A, b = getattr(self, matrix), getattr(self, side)
            if A is None:
                A, b = np.zeros((0, layout.size)), np.zeros(0)
            if A.shape[1] != layout.size:
                raise ValueError(
                    f"Polyhedron {matrix} has {A.shape[1]} columns, but x has {layout}. "
                    "Give one column for each entry of x."
                )
            bound[matrix] = rows.in_dtype(A, layout.dtype)
            bound[side] = cast(b if b.ndim else jnp.full(A.shape[0], b), layout.dtype)
        return replace(self, **bound, **self._flat_bounds(layout))

    def _size(self) -> int | None:
        columns = (A.shape[1] for A in (self.A, self.A_eq) if A is not None)
        return next(columns, None) or self._core()._size()

    def _is_empty(self) -> ArrayLike:
        return self._core()._is_empty() | (self.b == -np.inf).any() | jnp.isinf(self.b_eq).any()

    def _rows(self, x: Array) -> tuple[Array, Array, int]:
        n = len(x)
        count = len(self.b_eq) + len(self.b) + 2 * n * (self.lower is not None)
        if count * n > _MOST_ENTRIES:
            raise ValueError(
                f"This Polyhedron of {count} constraints on {n} variables is too large for its "
                "projection and linear minimiser, which are dense. Use the default solver, which "
                "needs neither; vi.solve(lambda x: x - y, K, y).x is the projection of y."
            )
        A, b = [rows.dense(self.A_eq), rows.dense(self.A)], [self.b_eq, self.b]
        if self.lower is not None:
            A += [-jnp.eye(n, dtype=x.dtype), jnp.eye(n, dtype=x.dtype)]
            b += [-jnp.broadcast_to(self.lower, n), jnp.broadcast_to(self.upper, n)]
        return jnp.concatenate(A), jnp.concatenate(b), len(self.b_eq)

    def _nearest(self, x: Array, diagonal: Array | None) -> Array:
        A, b, equalities = self._rows(x)
        if diagonal is None:
            return self._within_bounds(polyhedral.project(x, A, b, equalities)[0])
        root = jnp.sqrt(diagonal)
        nearest = polyhedral.project(root * x, A / root[None], b, equalities)[0] / root
        return self._within_bounds(nearest)

    def _within_bounds(self, x: Array) -> Array:
        """x without the rounding errors that take it past a bound. Its derivatives stay."""
        if self.lower is None:
            return x
        fixed = jax.lax.stop_gradient(x)
        return jax.lax.stop_gradient(jnp.clip(x, self.lower, self.upper)) + (x - fixed)

    def _retract(self, x: Array, scales: Array) -> Array:
        A, b, equalities = self._rows(x)
        # Scales that are too far from those that balance the matrix would make independent rows
        # look dependent.
        units, eps = rows.balancing(A, scales), jnp.finfo(x.dtype).eps
        shares = scales / units
        units *= jnp.maximum(shares / shares.max(), eps**0.3)
        nearest = polyhedral.nearest(x / units, A * units[None], b, equalities)
        # What rounding leaves of a zero would be taken for the scale of its variable.
        noise = 16 * eps * jnp.abs(nearest - x / units).max()
        return jnp.clip(jnp.where(jnp.abs(nearest) < noise, 0, units * nearest), *self._bounds())

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        natural = super()._residual(x, f, multipliers)
        if multipliers is None:
            return natural
        # In very mixed units the projection can fail, although x lies in the set.
        conditions = self._unprojected(None, False)._residual(x, f, multipliers).max()
        return jnp.where(jnp.isnan(natural), conditions, natural)

    def _minimize_linear(self, c: Array) -> Array:
        return self._within_bounds(polyhedral.minimize_linear(c, *self._rows(c)))

    def _inequalities(self, x: Array) -> Array:
        return jnp.where(self.b == np.inf, -1, self.A @ x - self.b)

    def _equalities(self, x: Array) -> Array:
        return self.A_eq @ x - self.b_eq

    def _counts_for(self, layout: Layout) -> tuple[int, int]:
        return len(self.b), len(self.b_eq)

    def _multipliers(self, x: Array, f: Array, known: Multipliers | None = None) -> Multipliers:
        A, b, equalities = self._rows(x)
        units = rows.balancing(A, jnp.ones_like(x))
        x, f = x / units, f * units
        # The step nearest to 1 at which x − step·f keeps enough digits of both terms.
        balance, slack = jnp.abs(x).max() / jnp.abs(f).max(), jnp.finfo(x.dtype).eps ** 0.2
        step = jnp.clip(1, slack * balance, balance / slack)
        step = jnp.where((balance > 0) & (balance < jnp.inf), step, 1)
        u, v = normal_weights(x - step * f, A * units[None], b, equalities)
        return u[: len(self.b)] / step, v / step

    def _report(self, u: Array, v: Array) -> tuple[Any, Any]:
        return u, v if v.size else None

    def _unprojected(self, tol: Array | None, retracts: bool) -> "Unprojected":
        view = object.__new__(Unprojected)
        view.__dict__.update(vars(self), tol=tol, retracts=retracts)
        return view


@pytree
class Unprojected(Polyhedron):
    """A bound polyhedron that judges a point by its multipliers. See `Term._unprojected`."""

    tol: Array | None = None
    retracts: bool = static(False)

    @property
    def _offers(self) -> Offer:  # type: ignore[override]
        return Offer.ALL if self.retracts else Offer.CONSTRAINTS | Offer.POLYHEDRON

    def _enter(self, x: Array) -> Array:
        return self._core()._enter(x)

    def _retract(self, x: Array, scales: Array) -> Array:
        return super()._retract(x, scales) if self.retracts else x

    def _multipliers(self, x: Array, f: Array, known: Multipliers | None = None) -> Multipliers:
        return known or (jnp.zeros_like(self.b), jnp.zeros_like(self.b_eq))

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        u, v = self._multipliers(x, f, multipliers)
        (g, h), pull = jax.vjp(lambda x: (self._inequalities(x), self._equalities(x)), x)
        if self.tol is None:
            stationary = self._core()._residual(x, f + pull((u, v))[0], None)
            return jnp.concatenate([stationary, jnp.abs(jnp.minimum(u, -g)), jnp.abs(h)])

        # For x in the set, any u ≥ 0 and r = f + Aᵀu + A_eqᵀv, the step d = x − Π(x − f) has
        # ‖d‖² ≤ ⟨f, d⟩ ≤ ‖r‖‖d‖ + uᵀ(b − Ax). A bound is a row like any other. A row that
        # holds to within rounding counts as met.
        lengths, eps = rows.lengths(self.A), jnp.finfo(x.dtype).eps
        reach = jnp.abs(x).max()
        rounding = 8 * eps * (lengths * reach + abs(self.A) @ jnp.abs(x))
        slack = jnp.where(-g > rounding, -g, 0)
        u = jnp.where(u * lengths**2 > slack, u, 0)
        r = f + pull((u, v))[0]
        lower, upper = self._bounds()
        room = jnp.abs(jnp.where(r > 0, x - lower, upper - x))
        held = room < jnp.abs(r)
        gap = u @ slack + jnp.where(held, jnp.abs(r) * room, 0).sum()
        bound = jnp.linalg.norm(jnp.where(held, 0, r)) + jnp.sqrt(gap)

        # Outside the set there is no such bound, so the point must not pass.
        level = 8 * eps * (rows.lengths(self.A_eq) * reach + abs(self.A_eq) @ jnp.abs(x))
        excess = jnp.concatenate([g - rounding, jnp.abs(h) - level, lower - x, x - upper]).max()
        outside = jnp.maximum(bound + excess, 2 * self.tol)
        return jnp.broadcast_to(jnp.where(excess > 0, outside, bound), x.shape)
