"""Plain Newton steps on a small box, in a loop short enough for many members to take together.

They settle most members of a sweep three to seven times faster than the whole method does, which
repays their compilation in a large batch alone.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.batching import Pace, pooled_while
from jaxvi.core.check import check
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Problem, Start
from jaxvi.core.rounds import Checked
from jaxvi.core.status import Status
from jaxvi.linear import dense
from jaxvi.linear.matrix import to_array

SIZE = 64  # above this, the factorisation costs far more than the safeguards do
_MOST_STEPS = 12


def attempt(problem: Problem, x0: Array, limit: Array) -> Checked:
    """Full steps on the natural residual, cut off at the bounds, and the check of their end."""
    lifted = Lifted(problem)

    def going(carry: tuple[Array, Array, Array]) -> Array:
        x, f, steps = carry
        residual = jnp.abs(x - lifted.clip(x - f)).max()
        return (residual > problem.tol) & (steps < jnp.minimum(limit, _MOST_STEPS))

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, f, steps = carry
        J = to_array(jax.linearize(problem.F, x)[1], x)
        # Dividing a row by its diagonal gives it the units of its variable. `jnp.diagonal` holds
        # a reduction, which in lanes is too large for a kernel.
        diagonal = jnp.abs(lax.slice(J.ravel(), [0], [J.size], [len(x) + 1]))
        pushed = x - jnp.where(diagonal > 0, 1 / diagonal, 1) * f
        aim = lifted.clip(pushed)
        pinned = aim != pushed
        move = dense.solve(J, jnp.where(pinned, aim - x, -f), ~pinned)
        x = jnp.where(pinned, aim, lifted.clip(x + move))
        return x, problem.F(x), steps + 1

    x = lifted.clip(x0)
    start = Start(x, problem.F(x))
    x, _, steps = pooled_while(going, step, (*start, jnp.int32(0)), Pace.ALONE)
    verdict = check(problem, x, start)
    solved = verdict.solved & problem.set._is_valid() & ~jnp.asarray(problem.set._is_empty())
    solved &= problem.tol > 0
    status = jnp.where(solved, Status.CONVERGED.value, Status.STALLED.value).astype(jnp.int32)
    return Checked.of(x, verdict, status, steps, steps + 1)
