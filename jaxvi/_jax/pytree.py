"""Frozen dataclasses that JAX can pass through its transformations."""

import dataclasses
import itertools
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

T = TypeVar("T")
PyTree = Any


def static(default: Any = dataclasses.MISSING, **options: Any) -> Any:
    """Declare a field that is part of the structure: it is hashable, and changing it recompiles."""
    return dataclasses.field(default=default, metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, unless `static`, are pytree children.

    JAX rebuilds instances around tracers and placeholders without calling `__init__`, so
    `__post_init__` sees only what a user passed, and is the place to validate it.
    """
    # A class that can display itself in a notebook has its own text too, maybe from its base.
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=not hasattr(cls, "_repr_html_"))(cls)
    fields = _fields(cls)
    fixed = tuple(f.name for f in fields if f.metadata.get("static"))
    moving = tuple(f.name for f in fields if not f.metadata.get("static"))
    keys = tuple(map(jax.tree_util.GetAttrKey, moving))

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        values = node.__dict__
        return [values[name] for name in moving], tuple([values[name] for name in fixed])

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        node.__dict__.update(zip(fixed + moving, (*structure, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def _fields(cls: Any) -> list[dataclasses.Field]:
    """In the order of the constructor, where those that are given by keyword come last."""
    return sorted(dataclasses.fields(cls), key=lambda field: field.kw_only is True)


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise functions that take or give this `pytree` class.

    The class must have no static field. Saved programs refer to it by its module and name.
    A new field must come last and default to None, which the results of older programs then have.
    """
    names = [field.name for field in _fields(cls)]

    def from_children(aux_data: Any, children: Any) -> T:
        node = object.__new__(cls)
        node.__dict__.update(itertools.zip_longest(names, children))
        return node

    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"{cls.__module__}.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
        from_children=from_children,
    )
    return cls


def replace(node: T, **changes: Any) -> T:
    """A copy of a `pytree` instance with some fields changed, without validating it again."""
    if unknown := changes.keys() - node.__dict__.keys():
        raise TypeError(f"{type(node).__name__} has no field {', '.join(sorted(unknown))}")
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__, **changes)
    return copy


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure, for a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def strong(tree: PyTree) -> PyTree:
    """`tree` as arrays with no weak type, so that a step of a loop leaves its types unchanged."""
    return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), tree)


def is_traced(tree: PyTree) -> bool:
    """Whether any value in `tree` is known only at run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
