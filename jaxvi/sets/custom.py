"""Users' own sets and terms, traced so that their attributes batch and get derivatives."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.layout import Layout
from jaxvi._jax.pytree import pytree, static
from jaxvi._jax.tracing import Traced, explained, trace
from jaxvi.sets.base import Multipliers, Offer, Set, Term, iterated_prox
from jaxvi.sets.boxes import Reals
from jaxvi.sets.constrained import Inequalities


def bind(K: Any, layout: Layout) -> Term:
    """`K` as a term that acts on flat vectors."""
    ours = dataclasses.is_dataclass(K) and type(K).__module__.startswith("jaxvi.")
    if ours and isinstance(K, Term):
        return K._bind(layout)
    if isinstance(K, type):
        raise ValueError(f"K is the class {K.__name__}. Call it to make a set: {K.__name__}(...).")
    project, linear, constraints = (
        _own(K, name) for name in ("project", "minimize_linear", "constraints")
    )
    if not (project or linear or constraints):
        raise ValueError(
            f"K is a {type(K).__name__}, which is not a set. Use one from vi.sets or vi.terms, or "
            "an object with a `project`, `minimize_linear` or `constraints` method."
        )
    faces = constraints and Inequalities(constraints)._bind(layout)

    def traced(name: str, method: Any, count: int = 1) -> Traced | None:
        if method is None:
            return None
        with explained(f"{type(K).__name__}.{name}", layout):
            fn = trace(method, *[layout.example] * count)
        layout.require_like(fn.shape, f"{type(K).__name__}.{name}")
        return fn

    weighs = project is not None and "metric" in inspect.signature(project).parameters
    return Custom(
        traced("project", project),
        traced("project", project if weighs and _weighs(project, layout) else None, 2),
        traced("minimize_linear", linear),
        faces,
        layout,
    )


def _own(K: Any, name: str) -> Any:
    """K's method, unless it is only the placeholder that every `Set` inherits."""
    inherited = getattr(type(K), name, None) is getattr(Set, name)
    return None if inherited and type(K)._nearest is Set._nearest else getattr(K, name, None)


def _weighs(project: Any, layout: Layout) -> bool:
    """Whether `project` reads its metric. If it only accepts one, the result would be wrong."""
    jaxpr = jax.make_jaxpr(lambda x, m: project(x, m))(layout.example, layout.example).jaxpr
    read = {id(v) for equation in jaxpr.eqns for v in equation.invars}
    return any(id(v) in read for v in jaxpr.invars[len(layout.shapes) :])


@pytree
class Custom(Set):
    """Whichever methods a user's set has, on flat vectors."""

    nearest: Traced | None
    weighted: Traced | None
    linear: Traced | None
    faces: Inequalities | None
    layout: Layout = static()

    @property
    def _offers(self) -> Offer:
        offers = Offer.PROX | Offer.PROJECTION if self.nearest else Offer.NOTHING
        offers |= Offer.LINEAR if self.linear else Offer.NOTHING
        return offers | (Offer.CONSTRAINTS if self.faces else Offer.NOTHING)

    def _call(self, fn: Traced | None, *vectors: Array) -> Array:
        assert fn is not None
        return self.layout.flatten(fn(*map(self.layout.unflatten, vectors)))

    def _nearest(self, x: Array, diagonal: Array | None) -> Array:
        if diagonal is None:
            return self._call(self.nearest, x)
        if self.weighted is None:
            return iterated_prox(self, x, diagonal)
        return self._call(self.weighted, x, diagonal)

    def _minimize_linear(self, c: Array) -> Array:
        return self._call(self.linear, c)

    def _faces(self, x: Array) -> Array:
        assert self.faces is not None
        return self.faces._inequalities(x)

    @property
    def _smooth(self) -> Term:
        """Without a projection, the set is solved and differentiated through its constraints."""
        return self.faces if self.faces and not self.nearest else Reals()

    def _core(self) -> Term:
        return Reals() if self.faces and not self.nearest else self

    def _inequalities(self, x: Array) -> Array:
        return self._smooth._inequalities(x)

    def _counts_for(self, layout: Layout) -> tuple[int, int]:
        return self._smooth._counts_for(layout)

    def _multipliers(self, x: Array, f: Array, known: Multipliers | None = None) -> Multipliers:
        return self._smooth._multipliers(x, f, known)

    def _report(self, u: Array, v: Array) -> tuple[Any, Any]:
        return self._smooth._report(u, v)

    def _named(self, u: Array, v: Array) -> tuple[Any, Any]:
        return self._smooth._named(u, v)

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        if self.nearest:
            return super()._residual(x, f, multipliers)
        if self.faces:
            return self.faces._residual(x, f, multipliers)
        return jnp.abs(f @ (x - self._minimize_linear(f)))[None]
