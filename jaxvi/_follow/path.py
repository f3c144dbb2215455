"""What `follow` returns, with its derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._follow.continuation import Trace, Turns
from jaxvi._follow.piece import Pieces, at_time
from jaxvi._jax.pytree import PyTree, exportable, pytree
from jaxvi._jax.sharding import on_any_mesh
from jaxvi.core import implicit, sensitivity
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Task
from jaxvi.core.result import Result, show, span
from jaxvi.core.status import Status
from jaxvi.linear.matrix import full_precision
from jaxvi.linear.solver import LinearSolver


@exportable
@pytree
class Path(Result):
    """The result of `follow`, with a row for each point. Rows after the end repeat it.

    It has `converged` if it reached the last t. If not, its points are solutions all the same.

    Attributes:
        t: the parameter.
        x: the solutions, laid out as x0 after the axis of the rows.
        multipliers, equality_multipliers: as in a `Solution`, for each row.
        turns: the values of t at which it turns back, in order, and then NaN.
        at_turn, at_kink: for each row, whether t turns back there, and whether a bound or a
            constraint becomes active or slack there.
        points: the number of rows up to the end. It is 0 if the first solve failed.

    `turns` has derivatives. So have `x` and the multipliers, each at its own fixed t; at a turn
    there are none, and they are NaN.
    """

    t: Array
    x: PyTree
    multipliers: PyTree
    equality_multipliers: PyTree
    turns: Array
    at_turn: Array
    at_kink: Array
    points: Array
    _code: Array

    def _rows(self) -> dict[str, str]:
        turns = np.asarray(self.turns)
        count = np.isfinite(turns).sum(-1).max(initial=0)
        last = (slice(None),) * self._code.ndim + (-1,)
        return {
            "points": span(self.points, "d"),
            "turns": show(turns[..., :count]),
            "last t": show(np.asarray(self.t)[last]),
            "last x": show(jax.tree.map(lambda a: np.asarray(a)[last], self.x)),
        }


@on_any_mesh
@jax.jit
@full_precision
def result(task: Task, last: Array, trace: Trace) -> Path:
    numbers = jnp.arange(len(trace.rows.w), dtype=jnp.int32)
    kept, end = numbers < trace.points, jnp.maximum(trace.points - 1, 0)
    w = jnp.where(kept[:, None], trace.rows.w, trace.rows.w[end][None])
    # The ends move with the span.
    t = jnp.where(numbers.clip(max=end) == 0, task.args[0], w[:, -1])
    t = jnp.where((numbers >= end) & (trace.status == Status.CONVERGED.value), last, t)
    lifted, K = Lifted(task.problem(0)), lax.stop_gradient(task.set)

    def row(given: tuple[Array, Array, Array]) -> tuple[Any, ...]:
        t, z, solved = given
        x, multipliers = lifted.split(sensitivity.differentiable(at_time(task, t), z, solved))
        return task.layout.unflatten(x), *K._report(*multipliers)

    x, u, v = lax.map(row, (t, w[:, :-1], (trace.points > 0) & ~trace.rows.at_turn))
    real = jnp.arange(len(trace.turns.w), dtype=jnp.int32) < trace.turned
    turns = lax.map(lambda each: _turning_time(task, *each), (trace.turns, real))
    marks = trace.rows.at_turn, trace.rows.at_kink
    return Path(t, x, u, v, jnp.where(real, turns, jnp.nan), *marks, trace.points, trace.status)


@jax.custom_jvp
def _turning_time(task: Task, turn: Turns, real: Array) -> Array:
    """The t of a turn. Its conditions are not traced until a derivative is asked for."""
    return turn.w[-1]


def _attached(task: Task, turn: Turns, real: Array) -> Array:
    """At a fold the Jacobian has a null vector. At a kink, an entry meets both its conditions."""
    pieces, size, units = Pieces(task), len(turn.sides), turn.units[:-1]
    free, fold, tangent = turn.sides == 0, turn.kink < 0, turn.tangent[:-1]
    lower = turn.w[:-1] - pieces.lower < pieces.upper - turn.w[:-1]

    def condition(unknowns: Array) -> Array:
        z, t, null = unknowns[:size], unknowns[size], unknowns[size + 1 :]
        held, move = pieces.held(z, turn.sides), jnp.where(free, units * null, 0)
        value, change = jax.jvp(lambda z: pieces.mapping(z, t), (held,), (move,))
        other = jnp.where(free, z - jnp.where(lower, pieces.lower, pieces.upper), value)
        extra = jnp.where(fold, tangent @ (null - tangent), other[jnp.maximum(turn.kink, 0)])
        rows = jnp.where(free, value, z - held), jnp.where(free & fold, change, null - tangent)
        return jnp.concatenate([rows[0], extra[None], rows[1]])

    def solve(product: Any, b: Array, transposed: bool, hints: Any) -> Array:
        return full_precision(LinearSolver().solve)(product, b)

    return implicit.attach(condition, jnp.concatenate([turn.w, tangent]), real, solve)[size]


_turning_time.defjvp(sensitivity.rule_from(_attached), symbolic_zeros=True)
