"""Run a whole small solve as one kernel on a CPU, and a batch of them in turn or in lanes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax import fusion, lanes, platform, scalar
from jaxvi._jax.batching import Batch, with_batches
from jaxvi._jax.jaxprs import hoist_products, runner

T = TypeVar("T")

# A loop over fewer lanes is unrolled, and then not vectorised. More would outgrow the cache.
LANES = 64
_FEWEST_IN_LANES = 8 * LANES  # members that repay the longer compilation
_MOST_IN_LANES = 2000  # operations; a precaution, since long programs were not timed in lanes


def compact(fn: Callable[[], T], apart: bool | None = None, sides: Array | None = None) -> T:
    """`fn()`, without derivatives, in the few kernels that `fusion` makes of it on a CPU.

    Args:
        apart: whether a batch takes its members one at a time there, in place of `jax.vmap`. By
            default it does if one kernel can hold all that a member usually runs.
        sides: an array that `fn` closes over. If nothing else varies, the members stay together,
            so that they share the work that does not depend on it.
    """
    if not fusion.is_on():
        return fn()
    closed, shape = jax.make_jaxpr(fn, return_shape=True)()
    jaxpr, is_side = closed.jaxpr, [a is sides for a in closed.consts]

    def fused(*operands: Array) -> list[Array]:
        code, size, _ = fusion.rewrite(jaxpr)
        return (runner(code) if size is None else scalar.kernel(runner(code)))(*operands)

    def alone(*operands: Array) -> list[Array]:
        return platform.choose(fused, runner(jaxpr), *operands, batch=True, typed_by_other=True)

    def in_turn(batch: Batch) -> list[Array] | None:
        member, products = hoist_products(jaxpr, _shared(batch))
        code, size, usually = fusion.rewrite(member)
        if not (apart or usually):
            return None
        return _one_by_one(code, size is not None, products, batch)

    def together(batch: Batch) -> list[Array]:
        return batch.vmap(runner(jaxpr))(*batch.operands)

    def many(batch: Batch) -> list[Array]:
        others = [v for v, side in zip(batch.varies, is_side, strict=True) if not side]
        shares = any(is_side) and not all(map(any, zip(*others, strict=True)))
        return together(batch) if apart is False or shares else batch.choose(in_turn, together)

    return jax.tree.unflatten(jax.tree.structure(shape), with_batches(alone, many)(*closed.consts))


def head_start(fn: Callable[..., T], operands: tuple[Any, ...], otherwise: T, in_step: bool) -> T:
    """`otherwise`; but each member of a large batch on a CPU gets `fn(*operands)`, of like types.

    It is for a quick method that settles most members, and repays its compilation only in such a
    batch. Only there is `fn` traced, so it must not close over a traced value. With `in_step`,
    which suits one loop of a few short steps, groups of `LANES` members advance together in vector
    instructions. There is no derivative.
    """
    (leaves, inputs), (blank, outputs) = jax.tree.flatten(operands), jax.tree.flatten(otherwise)
    count = len(leaves)

    def alone(*given: Array) -> list[Array]:
        return list(given[count:])

    def member(*given: Array) -> list[Array]:
        return jax.tree.leaves(fn(*jax.tree.unflatten(inputs, given[:count])))

    def run(batch: Batch) -> list[Array] | None:
        closed = jax.make_jaxpr(member)(*jax.eval_shape(batch.load, 0))
        jaxpr, products = hoist_products(closed.jaxpr, [*closed.consts, *_shared(batch)])
        (code, size, _), fixed = fusion.rewrite(jaxpr), [*products, *closed.consts]
        if size is None:
            return None
        wide = in_step and size <= _MOST_IN_LANES and _in_lanes(jaxpr, fixed, batch)
        return wide or _one_by_one(code, True, fixed, batch)

    def unchanged(batch: Batch) -> list[Array]:
        return batch.vmap(alone)(*batch.operands)

    def many(batch: Batch) -> list[Array]:
        large = isinstance(batch.size, int) and batch.size >= _FEWEST_IN_LANES
        return batch.choose(run, unchanged) if large else unchanged(batch)

    if not fusion.is_on():
        return otherwise
    return jax.tree.unflatten(outputs, with_batches(alone, many)(*leaves, *blank))


def _shared(batch: Batch) -> list[Array | None]:
    return [None if own else a for a, own in zip(batch.operands, batch.batched, strict=True)]


def _one_by_one(member: Any, whole: bool, products: list[Array], batch: Batch) -> list[Array]:
    """The members in turn, and in one kernel if that can hold the `whole` of their program."""

    def each(products: list[Array], operands: list[Array]) -> list[Array]:
        load = Batch(operands, 0, batch.shape, batch.varies).load
        members = jnp.arange(batch.size, dtype=jnp.int32)
        return lax.map(lambda i: runner(member)(*products, *load(i)), members)

    return (scalar.kernel(each) if whole else each)(products, batch.operands)


def _in_lanes(member: Any, products: list[Array], batch: Batch) -> list[Array] | None:
    """The batch in groups that advance together, or None if one kernel cannot hold that."""
    groups = -(-batch.size // LANES)

    def each(products: list[Array], operands: list[Array]) -> list[Array]:
        load = Batch(operands, 0, batch.shape, batch.varies).load

        def group(first: Array) -> list[Array]:
            members = jnp.minimum(first + jnp.arange(LANES, dtype=jnp.int32), batch.size - 1)
            values = lanes.moved_last(load(members), batch.batched)
            ends = lanes.run(member, [*((a, False) for a in products), *values], LANES, True)
            return [jnp.moveaxis(a, -1, 0) for a in ends]

        return lax.map(group, jnp.arange(groups, dtype=jnp.int32) * LANES)

    ends = fusion.whole(each, products, batch.operands, or_none=True)
    return ends and [a.reshape(groups * LANES, *a.shape[2:])[: batch.size] for a in ends]
