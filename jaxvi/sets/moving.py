"""Sets that depend on x, which pose quasi-variational inequalities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.control import is_constant
from jaxvi._jax.layout import Layout
from jaxvi._jax.pytree import PyTree, pytree, replace, static
from jaxvi._jax.tracing import Traced, explained, trace
from jaxvi._jax.transparent import once
from jaxvi.numerics.checks import require_callable
from jaxvi.sets.base import Multipliers, Offer, Term
from jaxvi.sets.boxes import Box, Reals
from jaxvi.sets.constrained import Inequalities
from jaxvi.sets.custom import bind


@pytree
class Moving(Term):
    """The set K(x). A solve finds x in K(x) with ⟨F(x), y − x⟩ ≥ 0 for all y in K(x).

    `set_at` is a JAX function of x that returns any set or convex term, always of one kind and
    shape. Derivatives include the set's movement. F is taken only within the bounds that do not
    move, but must be defined a little way beyond whatever does.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> K = Moving(lambda x: vi.sets.Box(0, 1 + 0.5 * x[::-1]))
    >>> print(vi.solve(lambda x: x - jnp.array([5.0, 1.0]), K, jnp.zeros(2)).x.round(6))
    [1.5 1. ]
    """

    set_at: Callable[[PyTree], Any]

    _offers = Offer.NOTHING

    def __post_init__(self) -> None:
        require_callable("Moving set_at", self.set_at)

    def _bind(self, layout: Layout) -> Term:
        with explained("Moving set_at", layout):
            at = trace(lambda x: bind(self.set_at(layout.unflatten(x)), layout), layout.flat)
        if at.shape._contains(_Constrained | _Projected):
            raise ValueError("Moving set_at returned a Moving set. Use one function for both.")
        at, blank = at.transparent(), _blank(at)
        if is_constant(lambda x: at(x)._core(), layout.flat):
            return _Constrained.of(at, layout, lambda K: K._core(), lambda K, y: [])
        core = blank._core()
        scalars = core._scalars(layout.size)
        if scalars.coupled is None and scalars.weight is None:
            return _with_moving_bounds(at, layout)
        if Offer.CONSTRAINTS in core._offers and not core._cones():
            faces = lambda K, y: [_unless_void(K._core(), K._core()._faces(y))]  # noqa: E731
            return _Constrained.of(at, layout, lambda K: Reals(), faces)
        if Offer.PROX not in blank._offers:
            raise ValueError(
                "Moving set_at returned a set that has neither a projection nor smooth "
                "constraints throughout. Write it as Inequalities."
            )
        return _Projected(at)


def _blank(at: Traced) -> Any:
    """A set of the kind that `at` returns, with zeros for its numbers."""
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), at.shape)


def _unless_void(K: Term, values: Array) -> Array:
    """NaN where the set's numbers make no sense, as a negative radius does not."""
    return jnp.where(jnp.logical_and(K._is_valid(), ~jnp.asarray(K._is_empty())), values, jnp.nan)


def _with_moving_bounds(at: Traced, layout: Layout) -> "_Constrained":
    """A side of the box that moves becomes inequalities, and one that does not stays a bound."""

    def sides(K: Term) -> tuple[Any, Any]:
        return K._core()._scalars(layout.size)[:2]

    def is_fixed(side: int) -> bool:
        return is_constant(lambda x: sides(at(x))[side], layout.flat)

    fixed = is_fixed(0), is_fixed(1)

    def box(K: Term) -> Box:
        lower, upper = (
            side if stays and side is not None else np.asarray(absent, layout.dtype)
            for side, stays, absent in zip(sides(K), fixed, (-np.inf, np.inf), strict=True)
        )
        return replace(Box(), lower=lower, upper=upper)

    def faces(K: Term, y: Array) -> list[Array]:
        return [
            jnp.where(sign * side == np.inf, -1, sign * (y - side))
            for side, stays, sign in zip(sides(K), fixed, (-1, 1), strict=True)
            if not stays
        ]

    return _Constrained.of(at, layout, box, faces)


@pytree
class _Constrained(Term):
    """A bound `Moving` set, as constraints g(y; x) at y = x on a core that does not move.

    The multipliers act along the gradients in y alone. So x is hidden from the first derivative,
    by `once`, but not from the derivatives of the KKT system.
    """

    at: Traced
    rows: Inequalities
    core: Term
    own: tuple[int, int] = static()  # the first rows, which K(x) has multipliers for itself

    _offers = Offer.NOTHING

    @staticmethod
    def of(
        at: Traced,
        layout: Layout,
        core: Callable[[Any], Term],
        faces: Callable[[Any, Array], list[Array]],
    ) -> "_Constrained":
        def g(y: Array) -> Array:
            K = at(once(y))
            return jnp.concatenate([K._inequalities(y), *faces(K, y)])

        def h(y: Array) -> Array:
            return at(once(y))._equalities(y)

        rows = Inequalities(g, h)._bind(Layout.vector(layout.size, layout.dtype))
        fixed = core(at(np.zeros(layout.size, layout.dtype)))
        return _Constrained(at, rows, fixed, _blank(at)._counts_for(layout))

    def _core(self) -> Term:
        return self.core

    def _is_empty(self) -> Any:
        return self.core._is_empty()

    def _is_valid(self) -> Any:
        return self.core._is_valid()

    def _enter(self, x: Array) -> Array:
        return self.core._enter(x)

    def _inequalities(self, x: Array) -> Array:
        return self.rows._inequalities(x)

    def _equalities(self, x: Array) -> Array:
        return self.rows._equalities(x)

    def _counts_for(self, layout: Layout) -> tuple[int, int]:
        return self.rows._counts_for(layout)

    def _multipliers(self, x: Array, f: Array, known: Multipliers | None = None) -> Multipliers:
        return self.rows._multipliers(x, f, known)

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        u, v = self._multipliers(x, f, multipliers)
        (g, h), pull = jax.vjp(lambda x: (self._inequalities(x), self._equalities(x)), x)
        stationary = self.core._residual(x, f + pull((u, v))[0], None)
        return jnp.concatenate([stationary, jnp.abs(jnp.minimum(u, -g)), jnp.abs(h)])

    def _report(self, u: Array, v: Array) -> tuple[Any, Any]:
        return _blank(self.at)._report(u[: self.own[0]], v)

    def _read(self, u: Any, v: Any, counts: tuple[int, int]) -> list[Multipliers]:
        bounds: Any = np.zeros(counts[0] - self.own[0]), np.zeros(0)
        return [*_blank(self.at)._read(u, v, self.own), bounds]


@pytree
class _Projected(Term):
    """A bound `Moving` set that has no smooth constraints. F becomes the natural residual."""

    at: Traced

    _offers = Offer.NOTHING

    def _core(self) -> Term:
        return Reals()

    def _mapping(self, x: Array, f: Array) -> Array:
        K, ahead = self.at(x), x - f
        nearest = K.prox(ahead)
        # Inside the set this is f, which x − (x − f) would round away. That has f's slope too,
        # whereas an entry that only happens not to move has not.
        rounding = lax.stop_gradient(jnp.where(nearest == ahead, f - (x - nearest), 0))
        return _unless_void(K, x - nearest + rounding)

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        return jnp.abs(f)
