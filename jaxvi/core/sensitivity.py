"""The conditions that a variational inequality's solution meets, for `implicit.attach`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.compact import compact
from jaxvi._jax.tracing import Traced
from jaxvi.core import active, implicit
from jaxvi.core.failure import in_moving_leaves
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Task
from jaxvi.linear import krylov
from jaxvi.linear.matrix import Operator, full_precision
from jaxvi.sets.base import Offer


@jax.custom_jvp
def differentiable(task: Task, z: Array, solved: Array) -> Array:
    """The solution z, with derivatives in the task's data.

    Nothing is traced until a derivative is asked for, so F need have none until then.
    """
    return z


def rule_from(attached: Callable[[Task, Any, Array], Array]) -> Callable[..., tuple[Array, Array]]:
    """A `custom_jvp` rule that differentiates `attached(task, point, solved)` in the task alone."""

    @full_precision
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        task, point, solved = primals
        root, values, moving = in_moving_leaves(
            lambda moved: attached(moved, lax.stop_gradient(point), solved), task, tangents[0]
        )
        return jax.jvp(root, (values,), (moving,))

    return rule


def _attached(task: Task, z: Array, solved: Array) -> Array:
    functions = jax.tree.leaves((task.F, task.set), is_leaf=lambda node: isinstance(node, Traced))
    if any(isinstance(fn, Traced) and fn.hides_slope for fn in functions):
        raise ValueError(
            "F or a constraint hides a dependence on its inputs behind `stop_gradient`, and what "
            "it hides has no derivative, so the solution has none. Write that part in JAX, or "
            "give it a `custom_jvp`."
        )
    if task.smoothing is not None:
        return task.smoothing.attach(task, z, solved)
    problem = task.problem(0)
    lifted, fixed = Lifted(problem), Lifted(lax.stop_gradient(task).problem(0))
    lower, upper, weight, coupled, _ = lifted.scalars
    if coupled is not None and Offer.PROX not in lifted.core._offers:
        raise ValueError(
            "A set that has only `minimize_linear` gives no derivatives. "
            "Add a `project` or a `constraints` method."
        )
    # Products with a matrix that is never stored are best shared by a batch.
    stored = problem.linear.method_for(len(z)) != "matrix_free" and not problem.linear.patience
    finfo, face = jnp.finfo(z.dtype), active.Face.open(z)
    if any(part is not None for part in lifted.scalars[:4]):
        face = compact(lambda: active.face(fixed, z, solved), apart=stored or None)
    pins, value, steps, loose = face
    pinned = pins.any
    # F is taken a hair inside a bound, where the slope of a root is finite, so that a zero
    # cotangent stays zero.
    hair = finfo.tiny**0.4 + finfo.eps * jnp.abs(z)
    inward = jnp.where(pins.low, hair, jnp.where(pins.high, -hair, 0))
    side = -jnp.sign(value)

    def condition(z: Array) -> Array:
        rest = jnp.zeros_like(z)
        rest = rest if lower is None else jnp.where(pins.low, lower, rest)
        rest = rest if upper is None else jnp.where(pins.high, upper, rest)
        inside = jnp.where(pinned, rest + inward, z)
        value = lifted.evaluate(inside)[0]
        if coupled is not None:
            nearest = lifted.prox(z - steps * value, steps)
            value = jnp.where(coupled & ~loose, (z - nearest) / steps, value)
        return jnp.where(pinned, z - rest, value if weight is None else value + side * weight)

    @full_precision
    def solve(product: Operator, b: Array, transposed: bool, hints: tuple) -> Array:
        linear, pinned, point = hints

        def precondition(v: Array) -> Array:
            free = lifted.on_x(linear.preconditioner, jnp.where(pinned, 0, v))
            return jnp.where(pinned, v, free)

        inverse = None
        if linear.preconditioner is not None:
            inverse = krylov.transpose(precondition, b) if transposed else precondition
        # Pinned entries stand apart, in units of their own, and must not set the size of b.
        free, origin = jnp.where(pinned, 0, b), point if transposed else None
        free = compact(lambda: linear.solve(product, free, inverse, origin), stored, free)
        # If the free entries cannot follow a change, the pinned ones do not stay where they are.
        return jnp.where(pinned if transposed else pinned & ~jnp.isnan(free), b, free)

    return implicit.attach(condition, z, solved, solve, (problem.linear, pinned, z))


differentiable.defjvp(rule_from(_attached), symbolic_zeros=True)
