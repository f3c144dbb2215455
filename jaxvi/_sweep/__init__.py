"""`sweep`: `vmap` in chunks, on every core, device and process."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxvi._jax.layout import arrays_for_lists
from jaxvi._jax.pytree import PyTree, is_traced
from jaxvi._jax.tracing import is_staging, trace
from jaxvi._sweep import kernels, processes, threads
from jaxvi.numerics.checks import require_callable


def sweep(
    fn: Callable[[PyTree], PyTree],
    batch: PyTree,
    *,
    chunk: int | None = None,
    progress: bool | None = None,
    grid: bool = False,
) -> PyTree:
    """What `jax.vmap(fn)(batch)` returns, on every core or device, in bounded memory.

    Call it outside `jit`, with any `grad` inside `fn`. Inside a JAX transformation it still gives
    the right result, chunk by chunk, but on one device. Under `jax.distributed`, every process
    must call it with the same batch, and every process gets the whole result.

    Args:
        fn: a JAX function of one member. It compiles once for each shape of chunk.
        batch: a pytree of arrays with a common leading axis.
        chunk: how many members one call takes. By default, what fits in about 128 MiB a core.
        progress: whether to show a progress bar. By default, once the work has taken a few seconds.
        grid: whether to take every combination of the arrays' rows, whose numbers may then differ.
            The results have a leading axis for each array, in the order in which they are written.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> root = lambda a: vi.solve(lambda x: x**2 - a, vi.sets.NonNegative(), 1.0).x
    >>> vi.sweep(root, jnp.array([1.0, 4.0, 9.0])).round(6)
    Array([1., 2., 3.], dtype=float64)
    """
    require_callable("fn", fn)
    if chunk is not None and not (isinstance(chunk, int | np.integer) and chunk > 0):
        raise ValueError(f"chunk must be a positive integer, but it is {chunk!r}.")
    if grid:
        members, sides = _combinations(batch)
        flat = sweep(fn, members, chunk=chunk, progress=progress)
        return jax.tree.map(lambda a: a.reshape(sides + a.shape[1:]), flat)
    batch = arrays_for_lists(batch)
    size = _length(batch)
    if size == 0 or is_staging() or is_traced(batch):
        return _inline(fn, batch, size, chunk)
    member = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], jax.typeof(a).dtype), batch)
    traced = trace(fn, member, fixed_powers=True, exact=False)
    if is_traced(traced):
        return _inline(traced, batch, size, chunk)

    leaves = [processes.on_host(a) for a in jax.tree.leaves(batch)]
    results = threads.run(traced, leaves, processes.share(size), chunk, progress)
    results = [processes.gather(result)[:size] for result in results]
    shapes, output = jax.tree.flatten(traced.shape)
    return jax.tree.unflatten(output, map(kernels.restore, results, shapes))


def _combinations(batch: PyTree) -> tuple[PyTree, tuple[int, ...]]:
    """A batch with every combination of the arrays' rows, and the shape of their grid."""
    leaves, structure = jax.tree.flatten(arrays_for_lists(batch))
    shapes: list[Any] = [getattr(a, "shape", ()) for a in leaves]
    if not shapes or not all(shapes):
        raise ValueError(
            f"The grid has arrays of shapes {shapes}. Give each a leading axis, and let fn close "
            "over whatever does not vary."
        )
    order = _as_written(batch, jax.tree.unflatten(structure, range(len(leaves))))
    sides = tuple(shapes[leaf][0] for leaf in order)
    rows = dict(zip(order, np.indices(sides), strict=True))
    return jax.tree.unflatten(structure, [a[rows[i].ravel()] for i, a in enumerate(leaves)]), sides


def _as_written(tree: PyTree, numbers: PyTree) -> list[int]:
    """The leaves of `numbers`, with the keys of dicts in the order of `tree`, where JAX sorts."""
    if isinstance(tree, dict | tuple | list) and not isinstance(numbers, int):
        keys = tree if isinstance(tree, dict) else range(len(tree))
        return [number for key in keys for number in _as_written(tree[key], numbers[key])]
    return jax.tree.leaves(numbers)


def _length(batch: PyTree) -> int:
    shapes: list[Any] = [getattr(a, "shape", ()) for a in jax.tree.leaves(batch)]
    if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"The batch has arrays of shapes {shapes}. Give them all one leading axis of the same "
            "length, and let fn close over whatever does not vary."
        )
    return shapes[0][0]


def _inline(fn: Callable[[PyTree], PyTree], batch: PyTree, size: int, chunk: int | None) -> PyTree:
    width = chunk or kernels.limits()[1]
    return jax.vmap(fn)(batch) if size <= width else lax.map(fn, batch, batch_size=width)
