"""A user's `custom_jvp` or `custom_vjp` function as a step of a program.

JAX traces a derivative rule only when it is first needed, and a compiled kernel would keep that
trace after the values that the rule reads have changed. So the rules are traced with the function,
at every call, and their numbers become arguments too.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxvi._jax.program import Body, Closure, Enclosing, Function, Values, closed

# The positions of the arguments that a rule differentiates.
Pattern = tuple[int, ...]
# A rule that is told which tangents are zero is traced for every pattern, up to this many inputs.
_MOST_SYMBOLIC = 4


def traced(equation: Any) -> tuple[tuple[Pattern, ...], list[Any]] | None:
    """The patterns of a call's rules, and a jaxpr for each: two for a `custom_vjp`.

    None if they cannot be traced now. That is no error unless somebody needs them.
    """
    primitive, params = equation.primitive, equation.params
    kinds = [atom.aval for atom in equation.invars]
    floats = [i for i in range(params["num_consts"], len(kinds)) if _is_float(kinds[i])]
    patterns = [tuple(floats)]
    if params["symbolic_zeros"]:
        if len(floats) > _MOST_SYMBOLIC:
            return None
        patterns += [p for n in range(1, len(floats)) for p in itertools.combinations(floats, n)]

    def call(*inputs: Array) -> list[Array]:
        return primitive.bind(*inputs, **primitive.get_bind_params(params))

    rule = _forward if primitive.name == "custom_jvp_call" else _backward
    try:
        return tuple(patterns), [jaxpr for p in patterns for jaxpr in rule(call, kinds, p)]
    except Exception:
        return None


def _is_float(kind: Any) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.inexact)


def varied(fn: Function, inputs: Values, pattern: Pattern) -> tuple[Function, list[Any]]:
    """`fn` as a function of some of its inputs, and those."""

    def partial(*some: Array) -> list[Array]:
        new = dict(zip(pattern, some, strict=True))
        return fn(*(new.get(i, a) for i, a in enumerate(inputs)))

    return partial, [inputs[i] for i in pattern]


def _forward(fn: Function, kinds: Values, pattern: Pattern) -> list[Any]:
    """From the inputs and tangents to the outputs and the tangents of the floats among them."""

    def rule(inputs: Values, tangents: Values) -> list[Array]:
        out, change = jax.jvp(*varied(fn, inputs, pattern), tangents)
        return [*out, *filter(_is_float, change)]

    return [jax.make_jaxpr(rule)(kinds, [kinds[i] for i in pattern])]


def _vjp(fn: Function, inputs: Values, pattern: Pattern) -> tuple[list[Array], Any, list[Array]]:
    """The floats among the results, their backward pass to some inputs, and all the results."""
    partial, some = varied(fn, inputs, pattern)

    def floats(*some: Array) -> tuple[list[Array], list[Array]]:
        out = partial(*some)
        return list(filter(_is_float, out)), out

    return jax.vjp(floats, *some, has_aux=True)


def _backward(fn: Function, kinds: Values, pattern: Pattern) -> list[Any]:
    """From the inputs to the outputs and residuals; and from residuals and cotangents back."""
    structures = []

    def forward(inputs: Values) -> list[Array]:
        _, pull, out = _vjp(fn, inputs, pattern)
        residuals, structure = jax.tree.flatten(pull)
        structures.append((len(out), structure))
        return [*out, *residuals]

    first = jax.make_jaxpr(forward)(kinds)
    ((count, structure),), out = structures, first.out_avals
    second = jax.make_jaxpr(
        lambda residuals, cotangents: jax.tree.unflatten(structure, residuals)(cotangents)
    )
    return [first, second(out[count:], list(filter(_is_float, out[:count])))]


class Custom(NamedTuple):
    """A function and its rules, in `bodies`. Its first `consts` inputs are what it closed over.

    With `both_modes`, a `reverse` rule serves forward mode too.
    """

    reverse: bool
    consts: int
    results: int
    patterns: tuple[Pattern, ...]
    bodies: tuple[Body, ...]
    both_modes: bool = False

    @property
    def size(self) -> int:
        return sum(body.size for body in self.bodies)

    def __call__(self, numbers: Values, enclosing: Enclosing, *inputs: Any) -> list[Array]:
        # A rule sees only arguments, so the numbers must travel as such.
        chain = (*enclosing, Closure(numbers, self))
        call = self._with_vjp() if self.reverse else self._with_jvp()
        return (_in_both_modes(call) if self.both_modes else call)(chain, *inputs)

    def _functions(self, chain: Enclosing) -> list[Function]:
        return list(closed(self.bodies, chain[-1].numbers, chain))

    def _value(self, chain: Enclosing, *inputs: Any) -> list[Array]:
        return self._functions(chain)[0](*inputs)

    def _fitting(self, moving: list[int]) -> int:
        """The index of the pattern for these inputs. The first pattern has all of them."""
        own = tuple(i for i in moving if i >= self.consts)
        return self.patterns.index(own) if own in self.patterns else 0

    def _with_jvp(self) -> Function:
        def rule(primals: Values, tangents: Values) -> tuple[list[Array], list[Any]]:
            (chain, *inputs), tangents = primals, tangents[1:]
            value, *rules = self._functions(chain)
            moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
            index = self._fitting(moving)
            given = (
                tangents[i] if i in moving else jnp.zeros_like(inputs[i])
                for i in self.patterns[index]
            )
            out = rules[index](*inputs, *given)
            out, change = out[: self.results], out[self.results :]
            # The user's rule says nothing of the values that the function closes over.
            if closure := tuple(i for i in moving if i < self.consts and _is_float(inputs[i])):
                more = jax.jvp(*varied(value, inputs, closure), [tangents[i] for i in closure])[1]
                change = list(map(jnp.add, change, filter(_is_float, more)))
            return _with_tangents(out, change)

        call = jax.custom_jvp(self._value)
        call.defjvp(rule, symbolic_zeros=True)
        return call

    def _with_vjp(self) -> Function:
        def forward(*primals: Any) -> tuple[list[Array], Any]:
            moving = [i for i, a in enumerate(primals[1:]) if a.perturbed and _is_float(a.value)]
            if moving and moving[0] < self.consts:
                raise ValueError(
                    "A custom_vjp function closes over a value that is differentiated. Pass that "
                    "value as an argument, and give its cotangent in the backward rule."
                )
            chain, *inputs = jax.custom_derivatives.custom_vjp_primal_tree_values(primals)
            index = self._fitting(moving)
            out = self._functions(chain)[1 + 2 * index](*inputs)
            # The keys of a dict are static, which the backward pass needs.
            return out[: self.results], {(index, len(inputs)): (chain, out[self.results :])}

        def backward(saved: dict[Any, Any], cotangents: Values) -> tuple[Any, ...]:
            (((index, count), (chain, residuals)),) = saved.items()
            given = (
                jnp.zeros(c.shape, c.dtype) if isinstance(c, SymbolicZero) else c
                for c in filter(_is_float, cotangents)
            )
            pulled = self._functions(chain)[2 + 2 * index](*residuals, *given)
            found = dict(zip(self.patterns[index], pulled, strict=True))
            return None, *map(found.get, range(count))

        call = jax.custom_vjp(self._value)
        call.defvjp(forward, backward, symbolic_zeros=True)
        return call


class BothModes(NamedTuple):
    """A call with a `custom_vjp` whose rules were not read, and with a forward rule."""

    call: Any
    size: int = 0

    def __call__(self, numbers: Values, enclosing: Enclosing, *inputs: Any) -> list[Array]:
        return _in_both_modes(functools.partial(self.call, ()))((), *inputs)


def _with_tangents(out: Values, change: Values) -> tuple[list[Array], list[Any]]:
    """What a forward rule returns, given the tangents of the floats among the results."""
    out, stream = list(map(jnp.asarray, out)), iter(change)
    return out, [next(stream) if _is_float(a) else zero_from_primal(a, True) for a in out]


def _in_both_modes(fn: Function) -> Function:
    """`fn(chain, *inputs)`, with the transpose of its reverse derivative as a forward rule."""

    def rule(primals: Values, tangents: Values) -> tuple[list[Array], list[Any]]:
        (chain, *inputs), tangents = primals, tangents[1:]
        moving = tuple(
            i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and _is_float(t)
        )
        floats, pull, out = _vjp(functools.partial(fn, chain), inputs, moving)
        return _with_tangents(out, _transposed(pull, floats, tuple(tangents[i] for i in moving)))

    call = jax.custom_jvp(lambda *operands: fn(*operands))
    call.defjvp(rule, symbolic_zeros=True)
    return call


def _transposed(pull: Any, like: list[Array], tangents: tuple[Array, ...]) -> list[Array]:
    """The transpose of a backward pass, whose cotangents are `like` these, applied to tangents."""

    def by_autodiff(tangents: tuple[Array, ...]) -> list[Array]:
        # A rule that clips its cotangents is linear near zero, but may have no slope at zero.
        small = [jnp.full_like(a, jnp.finfo(a.dtype).tiny ** 0.25) for a in like]
        return jax.vjp(pull, small)[1](tangents)[0]

    try:
        jax.eval_shape(by_autodiff, tangents)
    except (TypeError, ValueError, NotImplementedError):
        # A backward pass with a while loop or a callback can only be run: once for each result.
        flat, unravel = ravel_pytree(like)

        def row(index: Array) -> Array:
            return ravel_pytree(pull(unravel(jnp.zeros_like(flat).at[index].set(1))))[0]

        rows = lax.map(row, jnp.arange(flat.size))
        change = jnp.matmul(rows, ravel_pytree(tangents)[0], precision="highest")
        return unravel(change.astype(flat.dtype))
    return by_autodiff(tangents)


class Recursion(NamedTuple):
    """A rule's call of a function whose rule is being run: usually its own."""

    level: int
    size: int = 0

    def __call__(self, numbers: Values, enclosing: Enclosing, *inputs: Any) -> list[Array]:
        target = enclosing[self.level]
        return target.operation(target.numbers, enclosing[: self.level], *inputs)
