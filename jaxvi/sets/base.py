"""What solvers ask of a set or a convex term."""

import enum
from collections.abc import Sequence
from types import UnionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax.layout import Layout, floating
from jaxvi.numerics import metric as metrics
from jaxvi.numerics import polyhedral

# Of a term's smooth inequalities and of its equalities.
Multipliers = tuple[Array, Array]


class Offer(enum.Flag):
    """What a set can do. A solver names what it needs."""

    NOTHING = 0
    PROX = enum.auto()  # a proximal map, which for a set is its projection
    PROJECTION = enum.auto()
    LINEAR = enum.auto()  # a minimiser of linear functions
    CONSTRAINTS = enum.auto()  # its constraints as functions
    POLYHEDRON = enum.auto()  # those constraints are affine
    ALL = PROX | PROJECTION | LINEAR | CONSTRAINTS | POLYHEDRON

    @property
    def words(self) -> str:
        return " and ".join(_WORDS[offer] for offer in self)


_WORDS = {
    Offer.PROX: "a projection or proximal map",
    Offer.PROJECTION: "a projection",
    Offer.LINEAR: "a linear minimiser",
    Offer.CONSTRAINTS: "constraints given as functions",
    Offer.POLYHEDRON: "affine constraints",
}


class Scalars(NamedTuple):
    """A term entry by entry, as bounds or an L1 weight. A field is None where no entry has it.

    Two masks are known at trace time: `coupled` marks the entries that are neither, and `dual`
    those that are the multipliers of constraints.
    """

    lower: Any = None
    upper: Any = None
    weight: Any = None
    coupled: np.ndarray | None = None
    dual: np.ndarray | None = None

    @staticmethod
    def join(parts: "Sequence[Scalars]", sizes: Sequence[int]) -> "Scalars":
        def field(values: Sequence[Any], absent: Any) -> Any:
            if all(v is None for v in values):
                return None
            xp: Any = np if absent is False else jnp
            filled = (absent if v is None else v for v in values)
            return xp.concatenate(list(map(xp.broadcast_to, filled, sizes)))

        absent = -np.inf, np.inf, 0.0, False, False
        return Scalars(*map(field, zip(*parts, strict=True), absent))


class Cones(NamedTuple):
    """Second-order cones of one size. Row k of `entries` lists those of cone k, axis first."""

    entries: np.ndarray
    slope: Array


class Term:
    """A convex function φ, known by its proximal map. A set is the term that is zero on it.

    A solve first `_bind`s a term to the layout of x. From then on it acts on flat vectors.
    Newton's method and the derivatives read it as smooth `_inequalities` and `_equalities`, which
    get multipliers, on top of a simple `_core`.
    """

    _offers: Any = Offer.PROX

    def _bind(self, layout: Layout) -> "Term":
        return self

    def _size(self) -> int | None:
        """The number of variables, if the term's own data fix it."""
        return None

    def _is_empty(self) -> ArrayLike:
        return False

    def _is_valid(self) -> ArrayLike:
        return True

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        """The y that minimises φ(y) + ‖y − x‖² / (2 step).

        A bound term also takes a step for each entry, if that is the same within each `_block_max`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no proximal map or projection.")

    def _enter(self, x: Array) -> Array:
        """A point near x at which the term is finite, or x if the term cannot find one."""
        return self.prox(x, jnp.finfo(x.dtype).eps) if Offer.PROX in self._offers else x

    def _retract(self, x: Array, scales: Array) -> Array:
        """A point of the set near an x of its core. Entries move in proportion to `scales`."""
        return x

    def _prox_in(self, x: Array, metric: Array | None) -> Array:
        """The y that minimises φ(y) + ½‖y − x‖² in the metric."""
        return self.prox(x) if metric is None else iterated_prox(self, x, metric)

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        """The size of x − prox(x − f), entry by entry."""
        # Where x is so large that x − f rounds f away, what was lost still counts.
        lost = jnp.minimum(jnp.abs(f), jnp.finfo(x.dtype).eps * jnp.abs(x))
        return jnp.maximum(jnp.abs(x - self.prox(x - f)), lost)

    def _mapping(self, x: Array, f: Array) -> Array:
        """What solvers take for f = F(x). Only a set that moves with x changes it."""
        return f

    def _core(self) -> "Term":
        return self

    def _scalars(self, size: int) -> Scalars:
        return Scalars(coupled=np.ones(size, bool))

    def _block_max(self, v: Array) -> Array:
        """For each entry, the largest of v among those that the proximal map couples with it."""
        separable = self._scalars(len(v)).coupled is None
        return v if separable else jnp.broadcast_to(v.max(), v.shape)

    @property
    def _is_conic(self) -> bool:
        """Whether this core consists of bounds and `_cones` alone."""
        return False

    def _contains(self, kind: type | UnionType) -> bool:
        """Whether the term, or any part of it, is of this class."""
        parts = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, kind))
        return any(isinstance(part, kind) for part in parts)

    def _cones(self) -> "list[Cones]":
        return []

    def _unprojected(self, tol: Array | None, retracts: bool) -> "Term":
        """The same term, for a solver that keeps multipliers and must not pay for projections.

        A polyhedron then judges a point by its multipliers: with a `tol`, by an upper bound of the
        natural residual, and without one by the residual of the KKT conditions. Only if it
        `retracts` does `_retract` still project.
        """
        return self

    def _inequalities(self, x: Array) -> Array:
        return jnp.zeros(0, x.dtype)

    def _equalities(self, x: Array) -> Array:
        return jnp.zeros(0, x.dtype)

    def _counts_for(self, layout: Layout) -> tuple[int, int]:
        """How many inequalities and equalities there are."""
        return 0, 0

    def _multipliers(self, x: Array, f: Array, known: Multipliers | None = None) -> Multipliers:
        """Multipliers of the inequalities and the equalities, exact where x is a solution.

        A solver's `known` estimates stand only where the residual vouches for them.
        """
        return jnp.zeros(0, x.dtype), jnp.zeros(0, x.dtype)

    def _report(self, u: Array, v: Array) -> tuple[Any, Any]:
        """The multipliers as users see them."""
        return None, None

    def _named(self, u: Array, v: Array) -> tuple[Any, Any]:
        """As `_report`, but laid out as the user's functions return the constraints."""
        return self._report(u, v)

    def _read(self, u: Any, v: Any, counts: tuple[int, int]) -> list[Multipliers]:
        """The multipliers in what `_report` gave, part by part. Those it left out are zero."""
        u, v = (np.zeros(n) if a is None else a for a, n in zip((u, v), counts, strict=True))
        found = [getattr(a, "shape", "several parts") for a in (u, v)]
        if found != [(n,) for n in counts]:
            raise ValueError(
                f"The Solution given as x0 has multipliers of shapes {found[0]} and {found[1]}, "
                f"but this set has {counts[0]} inequalities and {counts[1]} equalities. "
                "Start from its `.x` alone."
            )
        return [(u, v)]


class Set(Term):
    """A set. To write your own, subclass this and define any of three methods.

    They see x as the solve's caller laid it out, and may use traced attributes, which then get
    derivatives.

    - `project(self, x)`, and optionally a second argument `metric`, a diagonal laid out as x is;
    - `minimize_linear(self, c)`;
    - `constraints(self, x)`.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> class Sorted(vi.sets.Set):
    ...     '''Pairs with x[0] ≤ x[1].'''
    ...     def project(self, x):
    ...         return jnp.where(x[0] > x[1], x.mean(), x)
    >>> vi.solve(lambda x: x - jnp.array([3.0, 1.0]), Sorted(), jnp.zeros(2)).x.round(6)
    Array([2., 2.], dtype=float64)
    """

    def project(self, x: Array, metric: ArrayLike | None = None) -> Array:
        """The point of the set nearest to the array `x`.

        The distance is Euclidean, or that of `metric`: a matrix, or a vector for its diagonal.
        """
        x = floating(x)
        layout = Layout.of(x)
        nearest = self._bind(layout)._prox_in(x.ravel(), metrics.bind("metric", metric, layout))
        return nearest.reshape(x.shape)

    def minimize_linear(self, c: Array) -> Array:
        """A point y of the set that minimises ⟨c, y⟩. It is not finite if there is none."""
        c = floating(c)
        return self._flat(c)._minimize_linear(c.ravel()).reshape(c.shape)

    def constraints(self, x: Array) -> Array:
        """g(x), where the set requires g(x) ≤ 0. An infinite bound gives a constant row of −1."""
        x = floating(x)
        bound, x = self._flat(x), x.ravel()
        core = bound._core()
        assert isinstance(core, Set)
        return jnp.concatenate([bound._inequalities(x), core._faces(x)])

    def equalities(self, x: Array) -> Array:
        """h(x), where the set requires h(x) = 0."""
        x = floating(x)
        return self._flat(x)._equalities(x.ravel())

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        return self.project(x)

    def _flat(self, x: Array) -> "Set":
        bound = self._bind(Layout.of(x))
        assert isinstance(bound, Set)
        return bound

    def _prox_in(self, x: Array, metric: Array | None) -> Array:
        if metric is None or metric.ndim == 1:
            return self._nearest(x, metric)
        if Offer.POLYHEDRON not in self._offers:
            return iterated_prox(self, x, metric)
        # With G = LLᵀ, the projection is Euclidean in y = Lᵀx.
        A, b, equalities = self._rows(x)
        root = jnp.linalg.cholesky(metric)
        back = jnp.linalg.inv(root.T)
        return back @ polyhedral.project(root.T @ x, A @ back, b, equalities)[0]

    def _nearest(self, x: Array, diagonal: Array | None) -> Array:
        raise NotImplementedError(f"{type(self).__name__} has no projection.")

    def _minimize_linear(self, c: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} has no linear minimiser.")

    def _faces(self, x: Array) -> Array:
        """The constraints of a set that is its own core."""
        raise NotImplementedError(f"{type(self).__name__} does not give its constraints.")

    def _rows(self, x: Array) -> tuple[Array, Array, int]:
        """The constraints linearised at zero, as (A, b, how many first rows are equations)."""

        def rows(x: Array) -> Array:
            return jnp.concatenate([self.equalities(x), self.constraints(x)])

        origin = jnp.zeros_like(x)
        return jax.jacfwd(rows)(origin), -rows(origin), len(self.equalities(origin))


def iterated_prox(term: Term, x: Array, metric: Array) -> Array:
    """The proximal map in a metric, by accelerated Euclidean ones, to rounding error."""
    spectrum = metric if metric.ndim == 1 else jnp.linalg.eigvalsh(metric)
    spectrum = lax.stop_gradient(spectrum)
    step, root = 1 / spectrum.max(), jnp.sqrt(spectrum.max() / spectrum.min())
    eps = jnp.finfo(x.dtype).eps

    def forward(y: Array) -> Array:
        return term.prox(y - step * metrics.times(metric, y - x), step)

    def accelerate(carry: Any) -> Any:
        y, before, _, count = carry
        ahead = y + (root - 1) / (root + 1) * (y - before)
        new = forward(ahead)
        return new, y, jnp.abs(new - ahead).max() > eps * jnp.abs(new).max(), count + 1

    def solve(_: Any, start: Array) -> Array:
        limit = jnp.minimum(-2 * jnp.log(eps) * root, 1e6).astype(jnp.int32)
        carry = start, start, jnp.bool_(True), jnp.int32(0)
        return lax.while_loop(lambda c: c[2] & (c[3] < limit), accelerate, carry)[0]

    return lax.custom_root(
        lambda y: y - forward(y), x, solve, lambda g, b: jnp.linalg.solve(jax.jacfwd(g)(b), b)
    )
