"""Control flow and closure handling that JAX leaves to its users."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.pytree import strong

T = TypeVar("T")
_PACK = 8  # the most scalars that XLA joins in one function


def is_debugging() -> bool:
    """Whether `jax.disable_jit` is in force, so that loops are to run in Python."""
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def hoist(fn: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], list[Array]]:
    """Trace `fn` once, and split it into `pure(captured, *args)` and the values it captured.

    Custom rules see only their arguments. Unlike `jax.closure_convert`, this lifts every captured
    value, integers included, since any of them may be batched.
    """
    closed, shape = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)

    def pure(captured: list[Array], *args: Any) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(args))
        )

    return pure, list(closed.consts)


def is_constant(fn: Callable[[Array], Any], like: Array | jax.ShapeDtypeStruct) -> bool:
    """Whether fn's result is computed without reading x. It is decided when fn is traced."""
    try:
        # `vmap` refuses to return, as one shared value, anything that depends on its argument.
        points = jax.ShapeDtypeStruct((2, *like.shape), like.dtype)
        jax.eval_shape(jax.vmap(fn, out_axes=None), points)
    except ValueError:
        return False
    return True


def is_affine(fn: Callable[[Array], Array], like: Array | jax.ShapeDtypeStruct) -> bool:
    """Whether fn's Jacobian `is_constant`."""
    return is_constant(lambda x: jax.jvp(fn, (x,), (jnp.ones(x.shape, x.dtype),))[1], like)


def rarely(needed: Array, repair: Callable[[T], T], value: T) -> T:
    """`repair(value)` if `needed`, else `value`.

    Under `vmap`, `lax.cond` always computes both branches. This loop of at most one round runs
    only when some member needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.bool_(False), repair(carry[1])), (needed, value)
    )[1]


def packed_while(going: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with the scalars of its carry held in a few short vectors.

    Each array of a carry costs XLA a function and some copies to compile. Packing the scalars of
    Newton's method saves a quarter of its compilation.
    """
    leaves, structure = jax.tree.flatten(strong(start))
    kinds = {
        i: np.dtype("int32") if a.dtype == bool else a.dtype
        for i, a in enumerate(leaves)
        if not a.ndim
    }
    if len(kinds) <= _PACK:
        return lax.while_loop(going, step, start)
    alike = [[i for i in kinds if kinds[i] == kind] for kind in dict.fromkeys(kinds.values())]
    packs = [own[k : k + _PACK] for own in alike for k in range(0, len(own), _PACK)]

    def pack(carry: T) -> tuple[list[Array], dict[int, Array]]:
        new = jax.tree.leaves(carry)
        vectors = [jnp.stack([jnp.asarray(new[i], kinds[i]) for i in own]) for own in packs]
        return vectors, {i: a for i, a in enumerate(new) if i not in kinds}

    def unpack(packed: tuple[list[Array], dict[int, Array]]) -> T:
        found = dict(packed[1])
        for own, vector in zip(packs, packed[0], strict=True):
            found |= {
                i: a.astype(leaves[i].dtype) for i, a in zip(own, jnp.unstack(vector), strict=True)
            }
        return jax.tree.unflatten(structure, [found[i] for i in range(len(leaves))])

    end = lax.while_loop(lambda c: going(unpack(c)), lambda c: pack(step(unpack(c))), pack(start))
    return unpack(end)
