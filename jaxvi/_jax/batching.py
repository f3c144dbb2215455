"""A while loop whose `vmap` does not make every member wait for the slowest.

Unfinished members wait in a queue. The first of them fill a pool of lanes and take a few steps
together, and those that have still not finished join the queue again. That suits a CPU. On an
accelerator, and in a batch that is sharded or of symbolic size, all members advance together.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax import fusion, platform
from jaxvi._jax import lanes as lanes_last
from jaxvi._jax.control import is_debugging, packed_while
from jaxvi._jax.jaxprs import hoist_products, runner
from jaxvi._jax.pytree import PyTree, strong

T = TypeVar("T")
# For each operand, whether it varies along each batch axis.
Varies = list[tuple[bool, ...]]
Runs = Callable[["Batch"], list[Array] | None]


class Pace(enum.Enum):
    """What a step is like, which decides how a batch runs on a CPU."""

    LIGHT = enum.auto()  # thousands of cheap steps: lanes, with many steps a turn
    HEAVY = enum.auto()  # a few costly steps: lanes, with one step a turn
    ALONE = enum.auto()  # large or branching steps, which gain nothing from lanes
    TOGETHER = enum.auto()  # all members advance in step, as they do on an accelerator


_CACHE_BYTES = 1 << 20
# A step's fixed cost, as the bytes of member state that would take as long.
_OVERHEAD_BYTES = {Pace.LIGHT: 6000, Pace.HEAVY: 12000}


def pooled_while(running: Callable[[T], Array], step: Callable[[T], T], start: T, pace: Pace) -> T:
    """`lax.while_loop`, without derivatives, for a `step` that leaves a finished carry as it is."""
    # Weak types would make the carry's type depend on how far the loop has run.
    start = strong(start)
    if is_debugging():
        return lax.while_loop(running, step, start)
    closed = jax.make_jaxpr(step)(start)
    leaves, structure = jax.tree.flatten(start)
    jaxpr, products = hoist_products(closed.jaxpr, [*closed.consts, *[None] * len(leaves)])
    captured = [*products, *closed.consts]
    count = len(leaves)

    def unfinished(carry: list[Array]) -> Array:
        return running(jax.tree.unflatten(structure, carry))

    def alone(*operands: Array) -> list[Array]:
        carry, captured = list(operands[:count]), operands[count:]
        return packed_while(unfinished, lambda c: runner(jaxpr)(*captured, *c), carry)

    def pooled(batch: Batch) -> list[Array]:
        lanes, burst = _plan(pace, batch)
        if lanes == 1:
            return lax.map(lambda i: alone(*batch.load(i)), jnp.arange(batch.size))
        return _take_turns(unfinished, jaxpr, batch, lanes, burst)

    def together(batch: Batch) -> list[Array]:
        full = [(True,) * len(batch.shape)] * count
        going = batch.vmap(lambda *carry: unfinished(list(carry)), full)
        step = batch.vmap(
            lambda *a: runner(jaxpr)(*a[count:], *a[:count]), full + batch.varies[count:]
        )
        start = batch.vmap(lambda *a: list(a[:count]))(*batch.operands)
        captured = batch.operands[count:]
        return lax.while_loop(lambda c: going(*c).any(), lambda c: step(*c, *captured), start)

    def many(batch: Batch) -> list[Array]:
        return together(batch) if pace is Pace.TOGETHER else batch.choose(pooled, together)

    return jax.tree.unflatten(structure, with_batches(alone, many, count)(*leaves, *captured))


def with_batches(
    alone: Callable[..., list[Array]], many: Callable[["Batch"], list[Array]], carried: int = 0
) -> Callable[..., list[Array]]:
    """`alone`, without derivatives, whose `vmap` is `many`. Another `vmap` adds an axis to that."""

    def over(shape: tuple[int, ...], varies: Varies) -> Callable[..., list[Array]]:
        @jax.custom_batching.custom_vmap
        def call(*operands: Array) -> list[Array]:
            if not shape:
                return alone(*operands)
            return many(Batch(list(operands), carried, shape, varies))

        @call.def_vmap
        def _(size: int, batched: list[bool], *operands: Array) -> tuple[Any, Any]:
            wider = [(new, *old) for new, old in zip(batched, varies, strict=True)]
            results = over((size, *shape), wider)(*operands)
            return results, [True] * len(results)

        return call

    return _constant(lambda *operands: over((), [()] * len(operands))(*operands))


def _constant(fn: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """`fn`, with derivatives declared zero so that JAX never looks inside it."""
    opaque = jax.custom_jvp(fn)

    def rule(primals: tuple[Array, ...], _: PyTree) -> tuple[list[Array], list[Any]]:
        out = opaque(*primals)
        zero = jax.custom_derivatives.zero_from_primal
        return out, [zero(a, symbolic_zeros=True) for a in out]

    opaque.defjvp(rule, symbolic_zeros=True)
    return opaque


class Batch:
    """Operands with any number of batch axes, addressed by one member index.

    The first `carried` operands are the loop's carry; the rest are its step's constants.
    """

    def __init__(
        self, operands: list[Array], carried: int, shape: tuple[int, ...], varies: Varies
    ) -> None:
        self.operands, self.carried, self.shape, self.varies = operands, carried, shape, varies
        self.size = math.prod(shape)
        self.batched = [any(axes) for axes in varies]

    def vmap(self, fn: Callable[..., T], varies: Varies | None = None) -> Callable[..., T]:
        """`fn` over all the batch axes, for operands that vary as these do, or as given."""
        for axis in reversed(range(len(self.shape))):
            axes = tuple(0 if v[axis] else None for v in varies or self.varies)
            fn = jax.vmap(fn, axes, axis_size=self.shape[axis])
        return fn

    def choose(self, cpu: Runs, other: Runs) -> list[Array]:
        """`platform.choose`. The results of `cpu` have one batch axis, or are None to decline."""

        carried, shape, varies = self.carried, self.shape, self.varies

        def elsewhere(operands: list[Array]) -> Any:
            return other(Batch(operands, carried, shape, varies))

        def on_cpu(operands: list[Array]) -> list[Array]:
            ends = None if 0 in shape else cpu(Batch(operands, carried, shape, varies))
            if ends is None:
                return elsewhere(operands)
            return [end.reshape(shape + end.shape[1:]) for end in ends]

        return platform.choose(on_cpu, elsewhere, self.operands, batch=True)

    def load(self, member: Array) -> list[Array]:
        """Each operand's value for these members; a shared operand stays as it is."""
        index = jnp.unravel_index(member, self.shape) if len(self.shape) > 1 else (member,)
        return [
            _rows(operand, tuple(i for i, v in zip(index, axes, strict=True) if v))
            if any(axes)
            else operand
            for operand, axes in zip(self.operands, self.varies, strict=True)
        ]

    def flat(self) -> list[Array]:
        """Each operand's value for all members."""
        return self.load(jnp.arange(self.size)) if len(self.shape) > 1 else self.operands

    def bytes(self) -> tuple[int, int]:
        """The size of one member's own data, and of what all share."""
        sizes = [0, 0]
        for i, (operand, axes) in enumerate(zip(self.operands, self.varies, strict=True)):
            shared = i >= self.carried and not any(axes)
            sizes[shared] += math.prod(operand.shape[sum(axes) :]) * operand.dtype.itemsize
        return sizes[0], sizes[1]


def _plan(pace: Pace, batch: Batch) -> tuple[int, int]:
    """The number of lanes, and the steps in a turn."""
    own, shared = batch.bytes()
    if pace is Pace.ALONE or 8 * own > _CACHE_BYTES:
        return 1, 1
    # More lanes share a step's fixed cost, but more of them idle while the last members finish.
    fixed = _OVERHEAD_BYTES[pace] + shared / 64
    best = min(math.sqrt(batch.size * fixed / (3 * own)), _CACHE_BYTES / own, 256)
    lanes = min(max(8, 1 << int(math.log2(max(best, 1)) + 0.5)), batch.size)
    return lanes, 32 if pace is Pace.LIGHT else 1


def _take_turns(
    unfinished: Callable[[list[Array]], Array], step: Any, batch: Batch, lanes: int, burst: int
) -> list[Array]:
    """Run the whole batch through the pool.

    Taking turns keeps the lanes full until only the slowest members are left. If each kept its
    lane to the end, a slow one that began late would run on alone.
    """
    count, size = batch.carried, batch.size
    going = jax.vmap(unfinished, -1)

    def advance(carry: list[Array], captured: list[lanes_last.Value]) -> list[Array]:
        return lanes_last.run(step, [*captured, *((a, True) for a in carry)], lanes)

    everyone = batch.flat()
    states = [
        a if own else lax.broadcast(a, (size,))
        for a, own in zip(everyone[:count], batch.batched, strict=False)
    ]
    if lanes == size:
        captured = lanes_last.moved_last(everyone[count:], batch.batched[count:])
        carry = lax.while_loop(
            lambda carry: going(carry).any(),
            lambda carry: advance(carry, captured),
            [jnp.moveaxis(a, 0, -1) for a in states],
        )
        return [jnp.moveaxis(a, -1, 0) for a in carry]

    def join(queue: Array, end: Array, members: Array, joins: Array) -> tuple[Array, Array]:
        """The circular queue with these members at its end, and their number."""
        rank = jnp.cumsum(joins, dtype=jnp.int32)
        places = jnp.where(joins, (end + rank - 1) % size, size)
        return queue.at[places].set(members, mode="drop"), rank[-1]

    def turn(pool: tuple[Any, ...]) -> tuple[Any, ...]:
        states, queue, head, length = pool
        # A lane with no member of its own repeats the last one's work, and writes nothing.
        lane = jnp.arange(lanes, dtype=jnp.int32)
        members = _rows(queue, (head + jnp.minimum(lane, length - 1)) % size)
        captured = lanes_last.moved_last(batch.load(members)[count:], batch.batched[count:])
        carry = [jnp.moveaxis(_rows(a, members), 0, -1) for a in states]
        steps = functools.partial(lax.fori_loop, 0, burst, lambda _, old: advance(old, captured))
        carry = fusion.whole(steps, carry)
        rows = jnp.where(lane < length, members, size)
        states = [
            state.at[rows].set(jnp.moveaxis(a, -1, 0), mode="drop", wrap_negative_indices=False)
            for state, a in zip(states, carry, strict=True)
        ]
        queue, joined = join(queue, head + length, members, going(carry) & (lane < length))
        taken = jnp.minimum(length, lanes)
        return states, queue, (head + taken) % size, length - taken + joined

    members, zero = jnp.arange(size, dtype=jnp.int32), jnp.int32(0)
    queue, length = join(members, zero, members, jax.vmap(unfinished)(states))
    return lax.while_loop(lambda pool: pool[3] > 0, turn, (states, queue, zero, length))[0]


def _rows(array: Array, index: Any) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
