"""The Cartesian product of sets and terms."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax.layout import Layout, floating
from jaxvi._jax.pytree import pytree, replace, static
from jaxvi.sets import grouping
from jaxvi.sets.base import Cones, Multipliers, Offer, Scalars, Set, Term
from jaxvi.sets.custom import bind
from jaxvi.sets.grouping import Group


@pytree
class Product(Set):
    """One set or convex term for each part of x.

    - `Product(K1, K2)` for a tuple or list x, or an array with one row a part;
    - `Product(a=K1, b=K2)`, or `Product({"a": K1, "b": K2})`, for a dict or a named tuple;
    - `Product(K1, K2, sizes=(2, 3))` for a flat vector. Sizes that the sets' own data show, and one
      that is left over, need not be given.

    Parts of one kind and size are compiled once, however many there are.

    >>> from jaxvi.sets import NonNegative, Simplex
    >>> Product(NonNegative(), Simplex(), sizes=(1, 2)).project([-1.0, 1.0, 1.0])
    Array([0. , 0.5, 0.5], dtype=float64)
    """

    parts: tuple[Any, ...]
    sizes: tuple[int, ...] | None = static()
    names: tuple[Any, ...] | None = static()
    # Once the product is bound: how many inequalities and equalities each part has, and the
    # groups of like parts. `parts` then has one entry a group.
    _counts: tuple[tuple[int, int], ...] | None = static(repr=False)
    _groups: tuple[Group, ...] = static(repr=False)

    def __init__(self, *parts: Any, sizes: Sequence[int] | None = None, **named: Any) -> None:
        only = parts[0] if len(parts) == 1 else None
        if isinstance(only, dict):
            parts, named = (), {**only, **named}
        elif isinstance(only, list | tuple):
            parts = tuple(only)
        if bool(parts) == bool(named):
            raise ValueError("Product needs its sets either all in order or all by name.")
        parts = parts or tuple(named.values())
        if sizes is not None:
            sizes = tuple(map(operator.index, sizes))
            if len(sizes) != len(parts) or min(sizes) < 1:
                raise ValueError(
                    f"Product has {len(parts)} parts and sizes {sizes}. "
                    "Give one positive size for each part."
                )
        self.__dict__.update(parts=parts, sizes=sizes, names=tuple(named) or None)
        self.__dict__.update(_counts=None, _groups=())

    @property
    def _offers(self) -> Offer:
        return functools.reduce(operator.and_, (part._offers for part in self.parts))

    def _bind(self, layout: Layout) -> "Product":
        if self._counts is not None:
            return self
        if layout.is_array:
            names, parts, layouts = self.names, self.parts, self._cut(layout)
        else:
            names, parts, layouts = self._match(layout)
        distinct = {(id(part), each): part for part, each in zip(parts, layouts, strict=True)}
        bound = {key: bind(part, key[1]) for key, part in distinct.items()}
        parts = tuple(bound[id(part), each] for part, each in zip(parts, layouts, strict=True))
        sizes = tuple(each.size for each in layouts)
        counts = tuple(part._counts_for(each) for part, each in zip(parts, layouts, strict=True))
        parts, groups = grouping.gather(parts, sizes)
        return replace(self, parts=parts, sizes=sizes, names=names, _counts=counts, _groups=groups)

    def _cut(self, layout: Layout) -> list[Layout]:
        """The parts of one array."""
        shape, count = layout.shapes[0], len(self.parts)
        if self.sizes is None and len(shape) > 1 and shape[0] == count:
            return [Layout(layout.structure, (shape[1:],), layout.dtype)] * count
        sizes = self.sizes or [p._size() if isinstance(p, Term) else None for p in self.parts]
        left = layout.size - sum(size or 0 for size in sizes)
        unknown = sum(size is None for size in sizes)
        if not ((unknown == 0 and left == 0) or (unknown == 1 and left > 0) or unknown == left):
            raise ValueError(
                f"Product cannot divide x of {layout} among parts of sizes {tuple(sizes)}. "
                "Give sizes=(...) that add up, or make x a tuple with one array a part."
            )
        return [Layout.vector(size or left // unknown, layout.dtype) for size in sizes]

    def _match(self, layout: Layout) -> tuple[Any, tuple[Any, ...], list[Layout]]:
        """The sets in the order of the children of x, and those children's layouts."""
        example = layout.example
        children = jax.tree.leaves_with_path(example, is_leaf=lambda node: node is not example)
        keys = tuple(getattr(k, "key", getattr(k, "name", None)) for (k,), _ in children)
        layouts = [Layout.of(child) for _, child in children]
        if self.names is None and len(children) == len(self.parts):
            if type(example) is dict:
                raise ValueError(f"x is a dict, so name the sets: Product({keys[0]}=..., ...).")
            return None, self.parts, layouts
        if self.names is not None and set(self.names) == set(keys):
            return keys, tuple(self.parts[self.names.index(key)] for key in keys), layouts
        found = f"the parts {self.names}" if self.names else f"{len(self.parts)} parts"
        raise ValueError(f"Product has {found}, but x has {layout}. Give one set for each part.")

    def _size(self) -> int | None:
        return sum(self.sizes) if self.sizes else None

    def _counts_for(self, layout: Layout) -> tuple[int, int]:
        assert self._counts is not None
        return sum(c[0] for c in self._counts), sum(c[1] for c in self._counts)

    def _each(self) -> list[Any]:
        """The bound parts, one by one and in order."""
        found = {
            member: group.member(stack, row)
            for group, stack in zip(self._groups, self.parts, strict=True)
            for row, member in enumerate(group.members)
        }
        return [found[member] for member in sorted(found)]

    def _join(
        self,
        each: Callable[..., Any],
        *vectors: Array | None,
        multipliers: Multipliers | None = None,
    ) -> Any:
        """The vectors that `each(part, *pieces)` returns, joined over the parts.

        The pieces are the part's own of `vectors`, and then of `multipliers` if there are any.
        """
        assert self.sizes is not None and self._counts is not None
        divided = [(vector, self.sizes) for vector in vectors]
        if multipliers is not None:
            divided += zip(multipliers, zip(*self._counts, strict=True), strict=True)
        results = [
            group.map(each, stack, *(group.take(*pair) for pair in divided))
            for group, stack in zip(self._groups, self.parts, strict=True)
        ]
        return jax.tree.map(lambda *tables: grouping.join(self._groups, tables), *results)

    def _any(self, test: Callable[[Any], ArrayLike]) -> Array:
        stacks = zip(self._groups, self.parts, strict=True)
        found = (g.map(lambda part: jnp.asarray(test(part)), stack).any() for g, stack in stacks)
        return functools.reduce(operator.or_, found)

    def _is_empty(self) -> ArrayLike:
        return self._any(lambda part: part._is_empty())

    def _is_valid(self) -> ArrayLike:
        return ~self._any(lambda part: jnp.logical_not(part._is_valid()))

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = floating(x)
        bound = self._bind(Layout.of(x))
        if jnp.ndim(step):
            return bound._join(lambda part, x, step: part.prox(x, step), x, jnp.asarray(step))
        return bound._join(lambda part, x: part.prox(x, step), x.ravel()).reshape(x.shape)

    def _nearest(self, x: Array, diagonal: Array | None) -> Array:
        return self._join(lambda part, x, g: part._prox_in(x, g), x, diagonal)

    def _enter(self, x: Array) -> Array:
        return self._join(lambda part, x: part._enter(x), x)

    def _retract(self, x: Array, scales: Array) -> Array:
        return self._join(lambda part, x, scales: part._retract(x, scales), x, scales)

    def _block_max(self, v: Array) -> Array:
        return self._join(lambda part, v: part._block_max(v), v)

    def _minimize_linear(self, c: Array) -> Array:
        return self._join(lambda part, c: part._minimize_linear(c), c)

    def _faces(self, x: Array) -> Array:
        return self._join(lambda part, x: part._faces(x), x)

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        def residual(part: Term, x: Array, f: Array, *own: Any) -> Array:
            return part._residual(x, f, own or None)

        return self._join(residual, x, f, multipliers=multipliers)

    def _mapping(self, x: Array, f: Array) -> Array:
        if all(type(part)._mapping is Term._mapping for part in self.parts):
            return f
        return self._join(lambda part, x, f: part._mapping(x, f), x, f)

    def _core(self) -> "Product":
        assert self.sizes is not None
        cores = tuple(part._core() for part in self.parts)
        return replace(self, parts=cores, _counts=((0, 0),) * len(self.sizes))

    def _unprojected(self, tol: Array | None, retracts: bool) -> "Product":
        stacks = zip(self._groups, self.parts, strict=True)
        parts = tuple(
            g.apply(lambda part: part._unprojected(tol, retracts), stack) for g, stack in stacks
        )
        return replace(self, parts=parts)

    def _scalars(self, size: int) -> Scalars:
        assert self.sizes is not None
        each = [
            group.scalars(stack, self.sizes[group.members[0]])
            for group, stack in zip(self._groups, self.parts, strict=True)
        ]
        places = [group.places(self.sizes).ravel() for group in self._groups]
        joined = Scalars.join(each, [len(place) for place in places])
        return Scalars(*(a if a is None else grouping.restore(a, places) for a in joined))

    @property
    def _is_conic(self) -> bool:
        return all(part._is_conic for part in self.parts)

    def _cones(self) -> list[Cones]:
        assert self.sizes is not None
        by_size: dict[int, list[Cones]] = {}
        for group, stack in zip(self._groups, self.parts, strict=True):
            for cones in group.cones(stack, self.sizes):
                by_size.setdefault(cones.entries.shape[1], []).append(cones)
        return [
            Cones(
                np.concatenate([c.entries for c in each]), jnp.concatenate([c.slope for c in each])
            )
            for each in by_size.values()
        ]

    def _inequalities(self, x: Array) -> Array:
        return self._join(lambda part, x: part._inequalities(x), x)

    def _equalities(self, x: Array) -> Array:
        return self._join(lambda part, x: part._equalities(x), x)

    def _multipliers(self, x: Array, f: Array, known: Multipliers | None = None) -> Multipliers:
        def multipliers(part: Term, x: Array, f: Array, *own: Any) -> Multipliers:
            return part._multipliers(x, f, own or None)

        return self._join(multipliers, x, f, multipliers=known)

    def _report(self, u: Array, v: Array) -> tuple[Any, Any]:
        return self._by_part(lambda part, u, v: part._report(u, v), u, v)

    def _named(self, u: Array, v: Array) -> tuple[Any, Any]:
        return self._by_part(lambda part, u, v: part._named(u, v), u, v)

    def _by_part(self, report: Callable[..., Any], u: Array, v: Array) -> tuple[Any, Any]:
        assert self._counts is not None
        sizes = list(zip(*self._counts, strict=True))
        found: dict[int, Any] = {}
        for group, stack in zip(self._groups, self.parts, strict=True):
            pieces = map(group.take, (u, v), sizes)
            tables = group.map(report, stack, *pieces)
            found.update(zip(group.members, group.unstack(tables), strict=True))
        inequalities, equalities = (
            (dict(zip(self.names, each, strict=True)) if self.names else each)
            if jax.tree.leaves(each)
            else None
            for each in zip(*(found[member] for member in sorted(found)), strict=True)
        )
        return inequalities, equalities

    def _read(self, u: Any, v: Any, counts: tuple[int, int]) -> list[Multipliers]:
        own = self._counts or ()

        def by_part(reported: Any) -> Sequence[Any]:
            if reported is None:
                return [None] * len(own)
            if isinstance(reported, dict) and set(reported) == set(self.names or ()):
                return [reported[name] for name in self.names or ()]
            if isinstance(reported, tuple) and len(reported) == len(own):
                return reported
            raise ValueError(
                "The Solution given as x0 has multipliers for other parts than this Product's. "
                "Start from its `.x` alone."
            )

        kinds = {m: p for g, p in zip(self._groups, self.parts, strict=True) for m in g.members}
        each = zip((kinds[m] for m in sorted(kinds)), by_part(u), by_part(v), own, strict=True)
        return [pair for part, *reported in each for pair in part._read(*reported)]
