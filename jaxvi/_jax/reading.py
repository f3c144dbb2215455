"""Split a jaxpr into a program and its numbers. Equal programs compute the same."""

import contextlib
import os
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxvi._jax import parameters, program, rules, sharding, transparent
from jaxvi._jax.program import Atom, Bind, Body, Control, Keyed, Operation
from jaxvi._jax.pytree import is_traced
from jaxvi._jax.transparent import JAX, JAXVI

Numbers = list[Any]

_LIBRARIES = JAXVI, os.path.dirname(os.path.dirname(jax.__file__)) + os.sep
# Where an integer is a number of the model. Elsewhere it is part of an index.
_NUMERIC = {"jit", "convert_element_type", "pvary", "eq", "ne", "lt", "le", "gt", "ge"}
# How many derivative rules, each calling a new function with a rule of its own, are followed.
_DEEPEST_RULE = 4

_bodies: weakref.WeakKeyDictionary[Any, dict[bool, Any]] = weakref.WeakKeyDictionary()
_keys: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Scope(NamedTuple):
    """How to read.

    Attributes:
        fixed_powers: whether to keep the exponents that XLA makes into cheaper operations.
        outlines: those of the functions whose rules enclose this point. None reads only an
            outline, which leaves out all rules.
    """

    fixed_powers: bool
    outlines: tuple[tuple[Any, Numbers], ...] | None = ()


def read(closed: Any, scope: Scope) -> tuple[Body, Numbers]:
    """A jaxpr, with or without constants, as a program and the numbers to run it on."""
    jaxpr, numbers = getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))
    consts, steps = len(numbers), []
    values = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
    position = {v: i for i, v in enumerate(values)}

    def atom(operand: Any, equation: Any = None, index: int = 0) -> Atom:
        kind = operand.aval
        if not isinstance(operand, core.Literal):
            return position[operand]
        if _is_number(operand, equation, index, scope):
            numbers.append(np.array(operand.val, kind.dtype))
            return None
        return Keyed(_key(np.asarray(operand.val, kind.dtype)), operand.val)

    for equation in (_whole_power(e) if scope.fixed_powers else e for e in jaxpr.eqns):
        atoms = tuple([atom(a, equation, i) for i, a in enumerate(equation.invars)])
        operation, own = _operation(equation, scope)
        numbers += own
        steps.append((operation, atoms))
    outputs = tuple(map(atom, jaxpr.outvars))
    return Body(consts, tuple(steps), outputs, len(numbers)), numbers


def _whole_power(equation: Any) -> Any:
    """x ** −1.0 as x ** −1, whose derivatives need no power either."""
    if equation.primitive.name != "pow":
        return equation
    base, exponent = equation.invars
    if not isinstance(exponent, core.Literal) or base.aval != equation.outvars[0].aval:
        return equation
    if np.ndim(exponent.val) or not (-8 <= exponent.val < 0 and exponent.val % 1 == 0):
        return equation
    params = {"y": int(exponent.val)}
    return equation.replace(primitive=core.primitives.integer_pow_p, invars=[base], params=params)


def _is_number(literal: Any, equation: Any, index: int, scope: Scope) -> bool:
    name = equation and equation.primitive.name
    if name == "pow" and index == 1 and scope.fixed_powers and np.ndim(literal.val) == 0:
        # An exponent such as 1.5 is cheap in its derivative.
        return not (abs(literal.val) <= 8 and 2 * literal.val % 1 == 0)
    dtype = literal.aval.dtype
    return jnp.issubdtype(dtype, jnp.inexact) or (dtype.kind == "i" and name in _NUMERIC)


def _operation(equation: Any, scope: Scope) -> tuple[Operation, Numbers]:
    name, params = equation.primitive.name, equation.params
    if name in sharding.CASTS:
        return program.IDENTITY, []
    kinds = [v.aval for v in (*equation.invars, *equation.outvars)]
    on_mesh = any(map(sharding.is_on_mesh, kinds))
    if name == "stop_gradient":
        users = transparent.is_users(equation)
        return transparent.Stop(transparent.by_user if users else transparent.by_library), []
    if name == "jit" and (on_mesh or not _stays_whole(params["jaxpr"])):
        return _inlined(params["jaxpr"], scope)
    if name in ("closed_call", "eval_jaxpr"):
        return read(params["call_jaxpr"], scope)
    if name in ("custom_jvp_call", "custom_vjp_call") and (custom := _custom(equation, scope)):
        return custom
    if (control := _control(name, params)) and parameters.are_known(equation):
        build, settings, jaxprs = control
        bodies, numbers = _read_all(jaxprs, scope)
        return Control(build, settings, bodies), numbers

    keyed = Keyed(_key(sorted(params.items())), params)
    if not on_mesh:
        return Bind(equation.primitive, keyed, equation.ctx), []
    axes = params.get("axis_name", params.get("axes", ()))
    if set(axes if isinstance(axes, tuple) else [axes]) & set().union(
        *map(sharding.varying, kinds)
    ):
        raise ValueError(
            f"it uses {name} along the mesh axis {axes}, but each device takes its own number of "
            "steps. Compute that value before the solve"
        )
    inner = [getattr(p, "jaxpr", p) for p in params.values() if hasattr(p, "eqns")]
    nested = name == "call_hi_primitive" or any(
        sharding.varying(v.aval) for jaxpr in inner for v in jaxpr.invars
    )
    varying = tuple(sharding.varying(a.aval) for a in equation.invars if nested)
    return Bind(equation.primitive, keyed, None, varying if any(varying) else ()), []


def _read_all(jaxprs: Any, scope: Scope) -> tuple[tuple[Body, ...], Numbers]:
    parts = [read(jaxpr, scope) for jaxpr in jaxprs]
    return tuple(body for body, _ in parts), [a for _, numbers in parts for a in numbers]


def _is_from(closed: Any, folders: str | tuple[str, ...]) -> bool:
    """Whether the function was defined there. A library's constants are part of its formulas."""
    return (closed.jaxpr.debug_info.func_src_info or "").partition(" at ")[2].startswith(folders)


def _stays_whole(closed: Any) -> bool:
    """Whether this jitted function is a library's, with no `stop_gradient` of the user's."""
    if _is_from(closed, (JAX, JAXVI)):
        return True
    return _is_from(closed, _LIBRARIES) and not transparent.has_users_stop(closed.jaxpr)


def _inlined(closed: Any, scope: Scope) -> tuple[Operation, Numbers]:
    """A jitted function. JAX keeps its trace, so what was read from that trace can be kept too."""
    if scope.outlines != ():
        return read(closed, scope)
    known = _bodies.setdefault(closed, {})
    found = known.get(scope.fixed_powers) or read(closed, scope)
    if not is_traced(found[1]):
        known[scope.fixed_powers] = found
    return found


def _control(name: str, params: dict[str, Any]) -> tuple[Any, Hashable, Any] | None:
    """For control flow: the function that builds it, its settings, and its jaxprs."""
    if name == "cond" and params.keys() == {"branches"}:
        return program.switch, None, params["branches"]
    if name == "while":
        consts = params["cond_nconsts"], params["body_nconsts"]
        return program.while_loop, consts, [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "scan":
        if "ft_in" in params:
            counts = tuple(map(len, params["ft_in"].unpack()[:2]))
        else:
            counts = params["num_consts"], params["num_carry"]
        settings = counts, params["length"], params["reverse"], params["unroll"]
        return program.scan, settings, [params["jaxpr"]]
    if name == "remat2":
        return program.checkpoint, params["policy"], [params["jaxpr"]]
    if name == "custom_linear_solve":
        product, _, *solves = params["jaxprs"]
        jaxprs = [product, *(solve for solve in solves if solve is not None)]
        return program.linear_solve, tuple(params["const_lengths"]), jaxprs
    return None


def _custom(equation: Any, scope: Scope) -> tuple[Operation, Numbers] | None:
    """A function with derivative rules. None leaves it as it is, unlike any other trace of it."""
    function = equation.params["call_jaxpr"]
    if scope.outlines is None:
        return read(function, scope)
    found = rules.traced(equation)
    if found is None:
        return None
    patterns, jaxprs = found[0], [function, *found[1]]
    bodies, numbers = _read_all(jaxprs, scope._replace(outlines=None))
    reverse = equation.primitive.name == "custom_vjp_call"
    settings = reverse, equation.params["num_consts"], len(equation.outvars), patterns
    outline = settings, [(a.aval.shape, a.aval.dtype) for a in equation.invars], bodies
    for level, (other, others) in enumerate(scope.outlines):
        if outline == other and all(map(_is_equal, numbers, others)):
            return rules.Recursion(level), []
    if len(scope.outlines) >= _DEEPEST_RULE:
        return None
    inner = scope._replace(outlines=(*scope.outlines, (outline, numbers)))
    bodies, numbers = _read_all(jaxprs, inner)
    return rules.Custom(*settings, bodies), numbers


def _is_equal(a: Any, b: Any) -> bool:
    hosted = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    return a is b or (hosted and _key(a) == _key(b))


def _key(value: Any) -> Any:
    """Equal for two parameters only if they mean the same."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if value not in _keys:
            _keys[value] = _jaxpr_key(value)
        return _keys[value]
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.shape, value.dtype, value.tobytes()
    with contextlib.suppress(TypeError):
        hash(value)
        return type(value), value
    return Keyed(id(value), value)  # which keeps it alive, so that the identity stays its own


def _jaxpr_key(closed: Any) -> Hashable:
    if hasattr(closed, "jaxpr") and _is_from(closed, JAXVI):
        return object()  # a kernel is large, and JAX's cache gives the same trace of it each time
    jaxpr = getattr(closed, "jaxpr", closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    number = {v: i for i, v in enumerate([*inputs, *(v for e in jaxpr.eqns for v in e.outvars)])}

    def name(atom: Any) -> Hashable:
        literal = isinstance(atom, core.Literal)
        return _key(np.asarray(atom.val, atom.aval.dtype)) if literal else number[atom]

    equations = tuple(
        (e.primitive, tuple(map(name, e.invars)), _key(sorted(e.params.items())))
        for e in jaxpr.eqns
    )
    consts = _key(list(getattr(closed, "consts", ())))
    return tuple(v.aval for v in inputs), consts, equations, tuple(map(name, jaxpr.outvars))
