"""A function compiled for one chunk of a batch, and how wide that chunk may be."""

import functools
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import make_single_device_sharding

from jaxvi._jax import platform
from jaxvi._jax.tracing import Program, Traced

# The most bytes and members in a chunk. An accelerator needs wide chunks to be busy.
_CPU_CHUNK = 1 << 27, 1 << 13
_ACCELERATOR_CHUNK = 1 << 31, 1 << 20
_BATCHED_LAPACK = r"= \(?\w+\[\d+,\d+,[\d,]+\].*custom_call_target=\"lapack_"


def limits() -> tuple[int, int]:
    """The most bytes, and the most members, in a chunk."""
    return _CPU_CHUNK if platform.of() == "cpu" else _ACCELERATOR_CHUNK


class Kernel(NamedTuple):
    """A compiled function of a chunk.

    Attributes:
        memory: the bytes that XLA plans for a call, with its operands.
        may_deadlock: whether it calls LAPACK on a batch, under a JAX that spreads such calls over
            threads. Each then waits for XLA's thread pool, so enough of them at once wait for ever.
    """

    call: Any
    memory: int
    may_deadlock: bool


def affordable(kernel: Kernel, width: int) -> int:
    """The kernel's `width`, or a smaller power of two if it needs too much memory."""
    fits = width * limits()[0] // max(kernel.memory, 1)
    return width if 2 * fits >= width or width == 1 else 1 << max(fits.bit_length() - 1, 0)


@functools.lru_cache(maxsize=64)
def compiled(program: Program, width: int, device: Any, x64: bool) -> Kernel:
    """`vmap` of the program, compiled ahead so that threads do not race to do it."""

    def mapped(captured: list[Array], leaves: list[Array]) -> list[Array]:
        leaves = list(map(restore, leaves, program.inputs))
        return list(map(plain, jax.tree.leaves(jax.vmap(Traced(list(captured), program))(leaves))))

    def placed(kind: Any, *lead: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            (*lead, *kind.shape), kind.dtype, sharding=make_single_device_sharding(device)
        )

    leaves = [placed(jax.eval_shape(plain, placed(a)), width) for a in program.inputs]
    call = jax.jit(mapped).lower(list(map(placed, program.constants)), leaves).compile()
    plan, inputs = call.memory_analysis(), sum(a.size * a.dtype.itemsize for a in program.inputs)
    memory = width * inputs + (plan.temp_size_in_bytes + plan.output_size_in_bytes if plan else 0)
    deadlocks = platform.LAPACK_MAY_DEADLOCK and re.search(_BATCHED_LAPACK, call.as_text() or "")
    return Kernel(call, memory, bool(deadlocks))


def _is_key(kind: Any) -> bool:
    return jnp.issubdtype(kind.dtype, jax.dtypes.prng_key)


def plain(a: Any) -> Any:
    """NumPy cannot hold random keys, so they travel as their data."""
    return jax.random.key_data(a) if _is_key(a) else a


def restore(data: Any, kind: Any) -> Array:
    if _is_key(kind):
        return jax.random.wrap_key_data(data, dtype=kind.dtype)
    return jax.device_put(data) if isinstance(data, np.ndarray) else data
