"""Derivatives from a point of the central path, where a solution's own are zero or jump."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.layout import cast
from jaxvi._jax.pytree import pytree, replace
from jaxvi.core import implicit
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Problem, State, Task
from jaxvi.core.rounds import converge
from jaxvi.core.status import Status
from jaxvi.numerics import checks
from jaxvi.solvers.interior.scaled import Scale, Scaled, slopes
from jaxvi.solvers.interior.solver import InteriorPoint


@pytree
class _Central(InteriorPoint):
    """Stops at the point where every slack times its multiplier is `smoothing`."""

    smoothing: Array

    @property
    def _level(self) -> Array:
        return self.smoothing

    def is_valid(self) -> Array:
        return (self.smoothing > 0) & (self.smoothing < jnp.inf)

    def residual(self, problem: Problem, state: State) -> Array:
        return jnp.zeros_like(problem.tol)


@pytree
class Smoothing:
    """A solve's `smoothing`. Nothing here is traced until a derivative is asked for."""

    level: Array

    @staticmethod
    def added(task: Task, level: Any) -> Task:
        checks.require_scalar("smoothing", level)
        checks.require_positive("smoothing", level)
        if not InteriorPoint.fits(task.set):
            raise ValueError(
                "smoothing needs a set made of bounds, cones and constraints. Leave it out, or "
                "write the set as a Polyhedron or as Inequalities."
            )
        return replace(task, smoothing=Smoothing(cast(level, task.layout.dtype)))

    def attach(self, task: Task, z: Array, solved: Array) -> Array:
        """The solution z, with the derivatives of the central path's point at this level."""
        return _borrow(z, _centre(task, z, solved, lax.stop_gradient(self.level)))


def _centre(task: Task, z: Array, solved: Array, level: Array) -> Array:
    problem, fixed = task.problem(0), lax.stop_gradient(task).problem(0)
    lifted = Lifted(problem)
    x, multipliers = lifted.split(lax.stop_gradient(z))
    view = fixed.set._unprojected(None, False)
    fixed = replace(fixed, set=view, multipliers=multipliers, relative=True)
    end = converge(fixed, _Central(level), x, _Central.default_steps, needed=solved)
    found, memory = solved & (end.status == Status.CONVERGED.value), end.state.memory
    assert end.state.multipliers is not None
    # After a failure, the solution stands in, so that a masked derivative stays zero.
    centre = jnp.where(found, lifted.join(end.state.x, end.state.multipliers), z)
    still = Scaled(Lifted(fixed), memory.scale)
    # A slack can be smaller than the rounding error of its bound.
    each = zip(still.barriers, memory.course.iterate.pairs, strict=True)
    offsets = [pair.slack - b.slack(still.shrink * lax.stop_gradient(centre)) for b, pair in each]

    def condition(z: Array) -> Array:
        slope = slopes(lifted, z)
        flat = slope == 0
        tilt = slope / lax.stop_gradient(jnp.where(flat, 1, slope))
        scaled = Scaled(lifted, Scale(*(tilt * factors for factors in memory.scale)))
        y, value = scaled.shrink * z, lifted.mapping(z, problem.F(z[: lifted.n]))
        each = zip(scaled.barriers, scaled.levels(level), offsets, strict=True)
        force = scaled.force([level * b.inverse(b.slack(y) + offset) for b, level, offset in each])
        balance = jnp.where(flat, z, scaled.scale.rows * value - force)
        if scaled.bounds is None:
            return balance
        return jnp.where(scaled.fixed, y - scaled.bounds.lower, balance)

    def solve(product: Any, b: Array, transposed: bool, linear: Any) -> Array:
        return linear.solve(product, b)

    return implicit.attach(condition, centre, found, solve, fixed.linear)


@jax.custom_jvp
def _borrow(value: Array, other: Array) -> Array:
    """`value`, with the derivatives of `other`."""
    return value


_borrow.defjvp(lambda primals, tangents: (_borrow(*primals), tangents[1]))
