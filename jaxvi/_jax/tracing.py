"""A user's function as a pytree: its program is the structure, and its numbers are the leaves.

Passed to `jax.jit`, it compiles once for each program. A new closure, or new numbers in an old one,
reuse that compilation, and the numbers can be batched and differentiated like any argument.
"""

import contextlib
import copy
import functools
import itertools
import traceback
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import mlir

from jaxvi._jax import transparent
from jaxvi._jax.control import is_debugging
from jaxvi._jax.program import Body
from jaxvi._jax.pytree import PyTree, is_traced, pytree, static
from jaxvi._jax.reading import Scope, read
from jaxvi._jax.rules import varied
from jaxvi._jax.sharding import on_any_mesh, per_device


class Program:
    """A function's steps, and the shapes that it takes and gives. Equal ones are one instance.

    Attributes:
        original: the Python function, which is kept only under `jax.disable_jit`.
        hides_slope: whether `Traced.transparent` had to leave a `stop_gradient` in it.
    """

    original: Callable[..., Any] | None = None
    hides_slope = False

    def __init__(self, body: Body, kinds: tuple[Any, ...], shape: PyTree) -> None:
        self.body, self.shape = body, shape
        self.constants, self.inputs = kinds[: body.size], kinds[body.size :]

    @functools.cached_property
    def transparent(self) -> "tuple[Program, Program] | None":
        """The two forms that `Traced.transparent` gives, or None if they are this one."""
        stops = transparent.never, transparent.once
        bodies = [transparent.rewritten(self.body, stop) for stop in stops]
        hides = transparent.is_out_of_reach(self.body)
        if bodies[0] == self.body and not hides:
            return None
        if bodies[0] != bodies[1] and not self._has_slope(bodies[0]):
            hides = True
            bodies = [transparent.rewritten(self.body, transparent.by_user)] * 2
        forms = copy.copy(self), copy.copy(self)
        for form, body in zip(forms, bodies, strict=True):
            form.body, form.hides_slope = body, hides
        return forms

    def _has_slope(self, body: Body) -> bool:
        def slope(numbers: list[Array], inputs: list[Array]) -> None:
            jax.linearize(lambda *own: body(numbers, (), *own), *inputs)

        try:
            jax.eval_shape(slope, list(self.constants), list(self.inputs))
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True


@pytree
class Traced:
    """A function that accepts arguments shaped like the example it was traced on."""

    captured: list[Array]
    program: Program = static()

    @on_any_mesh
    def __call__(self, *args: PyTree) -> PyTree:
        if self.program.original is None:
            return self._run(*args)
        return _call_original(self, *args)

    def _run(self, *args: PyTree) -> PyTree:
        out = self.program.body(self.captured, (), *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.shape), map(jnp.asarray, out))

    def transparent(self, after_gradient: bool = False) -> "Traced":
        """The same values, with their true derivatives in both modes.

        The user's `stop_gradient`s are removed, and each `custom_vjp` gets a forward rule. If what
        was stopped has no derivative, as a callback has none, the stops stay: see `hides_slope`.

        Args:
            after_gradient: whether the stops still hold for the first derivative. That suits a
                cost or a constraint, whose gradient, as the user wrote it, is part of the problem.
                Derivatives of both results of `jax.vjp` are then the true ones.
        """
        forms = self.program.transparent
        return self if forms is None else Traced(self.captured, forms[after_gradient])

    @property
    def hides_slope(self) -> bool:
        """Whether the derivatives of this `transparent` function are not those of its values."""
        return self.program.hides_slope

    @property
    def shape(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self.program.shape


@jax.custom_jvp
def _call_original(fn: Traced, *args: PyTree) -> PyTree:
    """For a debugger's sake, the user's own code gives the value wherever the numbers are known."""
    if is_traced((fn, args)) or is_staging():
        return fn._run(*args)
    out = fn.program.original(*jax.tree.map(jnp.asarray, args))  # type: ignore[misc]
    return jax.tree.map(jnp.asarray, out)


@functools.partial(_call_original.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = tuple(i for i, t in enumerate(changes) if not isinstance(t, SymbolicZero))
    run, some = varied(lambda *a: Traced._run(*jax.tree.unflatten(structure, a)), leaves, moving)
    return _call_original(*primals), jax.jvp(run, some, [changes[i] for i in moving])[1]


_programs: weakref.WeakValueDictionary[Any, Program] = weakref.WeakValueDictionary()


@contextlib.contextmanager
def explained(name: str, given: object) -> Iterator[None]:
    """Turn an error from tracing the user's function `name` into a short one with advice."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        _refuse_scipy(name, error)
        raise ValueError(
            f"{name} cannot be traced by JAX ({type(error).__name__}). Write it with jax.numpy in "
            "place of numpy or math, and jnp.where in place of a Python `if` or a boolean index."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        _refuse_scipy(name, error)
        cause = str(error).strip().split("\n")[0][:200].rstrip(".")
        raise ValueError(
            f"{name} failed on x of {given}: {cause}. Check that x0 and the data fit {name}."
        ) from error


def _refuse_scipy(name: str, error: Exception) -> None:
    frames = traceback.walk_tb(error.__traceback__)
    places = [str(error), *(frame.f_globals.get("__name__", "") for frame, _ in frames)]
    if any("scipy.sparse._" in place for place in places):
        raise ValueError(
            f"{name} uses a SciPy sparse matrix, which JAX cannot trace. Convert it first, with "
            "jax.experimental.sparse.BCOO.from_scipy_sparse(A), or pass it in `args`, which "
            "does that. Multiply by it with @."
        ) from error


def _from_scipy(leaf: Any, x: PyTree) -> Any:
    """A SciPy sparse matrix as a BCOO matrix in the precision of x; anything else as it is."""
    if not (hasattr(leaf, "tocoo") and type(leaf).__module__.startswith("scipy.")):
        return leaf
    from jax.experimental.sparse import BCOO

    entries = leaf.tocoo()
    dtype = entries.dtype if entries.dtype.kind == "c" else jax.tree.leaves(x)[0].dtype
    arrays = entries.data.astype(dtype), np.stack(entries.coords, 1).astype(np.int32)
    with jax.ensure_compile_time_eval():  # so that the pattern can be seen under `jit` too
        return BCOO(jax.device_put(arrays), shape=entries.shape)


def signature(tree: PyTree) -> Any:
    """All that tracing can see of `tree`."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(
        [
            (a.shape, a.dtype, getattr(a, "weak_type", False)) if hasattr(a, "shape") else type(a)
            for a in leaves
        ]
    )


def trace_with(fn: Callable[..., Any], x: PyTree, args: PyTree) -> tuple[Traced, list[Any]]:
    """Trace `fn(x, *args)` as a function of x and the data among `args`, which it also returns.

    Arrays and floats are data. Integers, strings and functions may steer the Python code.
    """
    args = jax.tree.map(lambda a: _from_scipy(a, x), args if type(args) is tuple else (args,))
    leaves, structure = jax.tree.flatten(args)
    is_data = [isinstance(a, Array | np.ndarray | np.number | float) for a in leaves]
    data = list(itertools.compress(leaves, is_data))

    def call(x: PyTree, data: list[Any]) -> PyTree:
        stream = iter(data)
        filled = [next(stream) if moves else a for a, moves in zip(leaves, is_data, strict=True)]
        return fn(x, *jax.tree.unflatten(structure, filled))

    return trace(call, x, data), data


def snapshot(tree: PyTree) -> PyTree:
    """`tree`, with a copy of each NumPy array.

    Compiled code reads such an array in place, and may do so after the call has returned. By then
    the caller may have refilled it. A `Traced` function has its own copies already.
    """

    def taken(leaf: Any) -> Any:
        if is_debugging() and isinstance(leaf, np.ndarray | np.generic | int | float):
            return jnp.array(leaf)  # no `jit` is there to make an array of it
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(taken, tree, is_leaf=lambda node: isinstance(node, Traced))


def trace(
    fn: Callable[..., Any], *example: PyTree, fixed_powers: bool = False, exact: bool = True
) -> Traced:
    """Trace `fn` on arguments like `example`, whose leaves are arrays or `ShapeDtypeStruct`s.

    Only running a Python function shows what it reads, so no trace is ever reused.

    Args:
        fixed_powers: whether exponents such as 2.0 and 0.5 are part of the program, which makes
            them cheap. Inside `jit` they always are, since there new numbers compile anyway.
        exact: whether its products get the highest precision, unless the user has chosen one.
    """
    # The lambda defeats JAX's own cache, which goes by the function's identity.
    staged = jax.make_jaxpr(lambda *args: fn(*per_device(args)), return_shape=True)
    # A GPU's default float32 products are too coarse for an equation to be solved.
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(precision or "highest" if exact else precision):
        closed, shape = staged(*example)
    body, numbers = read(closed, Scope(fixed_powers or is_staging()))
    kinds, shape = tuple(map(_kind, (*numbers, *closed.in_avals))), jax.tree.map(_kind, shape)
    program = Program(body, kinds, shape)
    if is_debugging() and not is_traced(numbers):
        program.original = fn
    else:
        program = _programs.setdefault((body, kinds, signature(shape)), program)
    return Traced(snapshot(numbers), program)


def _kind(value: Any) -> jax.ShapeDtypeStruct:
    kind = value if hasattr(value, "shape") else jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, rather than run."""
    return isinstance(_probe.bind(), jax.core.Tracer)


# Any of JAX's own operations would tell too, but outside `jit` it would have to be compiled.
_probe = core.Primitive("is_staging")
_probe.def_impl(lambda: np.False_)
_probe.def_abstract_eval(lambda: jax.typeof(np.False_))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: np.False_, multiple_results=False))
