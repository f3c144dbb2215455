"""The solver: its state, and the step that joins the parts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.batching import Pace
from jaxvi._jax.control import rarely
from jaxvi._jax.pytree import pytree, replace, select
from jaxvi.core.problem import Problem, Solver, State
from jaxvi.core.status import RUNNING, Status
from jaxvi.linear.matrix import Matrix
from jaxvi.sets.base import Term
from jaxvi.solvers import common
from jaxvi.solvers.interior.mapping import Mapping
from jaxvi.solvers.interior.phases import Course, Step, examine
from jaxvi.solvers.interior.scaled import Scale, Scaled, equilibrate
from jaxvi.solvers.interior.strategy import FINISH, START, Plan


class _Memory(NamedTuple):
    course: Course
    scale: Scale
    plan: Plan
    constant: tuple[Matrix, Array] | None  # the scaled J and q of an affine mapping


@pytree
class InteriorPoint(Solver):
    """A primal-dual interior-point method for boxes, polyhedra, cones and constraint functions.

    It follows the central path by Mehrotra's predictor and corrector, with one factorisation a
    step, and ends with Newton steps that put x exactly on its active bounds. Its 10 to 50 steps
    hardly depend on the size of the problem or on degeneracy, so it suits large problems that are
    nearly linear programmes. The default solver uses it for those.

    F may be any smooth function. Unless it is affine, it is taken only within the bounds, and only
    once the iterates have entered a polyhedron. The method is made for monotone F and has no
    restarts: for a small problem that is far from monotone, `Newton` is safer and faster.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> K = vi.sets.Polyhedron([[1, 2], [3, 1]], [4, 6], lower=0)
    >>> sol = vi.solve(lambda x: jnp.array([-1.0, 1.0]), K, jnp.zeros(2), vi.InteriorPoint())
    >>> sol.x.round(9), sol.multipliers.round(3)
    (Array([2., 0.], dtype=float64), Array([0.   , 0.333], dtype=float64))
    """

    needs = common.Need("bounds, cones or constraint functions")  # type: ignore[assignment]
    default_steps = 300
    linearises = True

    @classmethod
    def fits(cls, K: Term) -> bool:
        return K._core()._is_conic

    @property
    def _level(self) -> Array | None:
        """The product of slack and multiplier at which to stop short of the solution."""
        return None

    def pace(self, problem: Problem) -> Pace:
        return Pace.ALONE

    def init(self, problem: Problem, x0: Array) -> State:
        mapping = Mapping(problem)
        z = mapping.enter(mapping.start(x0))
        inside = mapping.holds(z)
        point = mapping.point(z, inside)
        residual = jnp.where(inside, mapping.residual(point), jnp.inf)
        plan, verdict = (
            Plan.first(z.dtype)._replace(inside=inside, residual=residual),
            jnp.int32(RUNNING),
        )
        scale, constant = Scale(jnp.ones_like(z), jnp.ones_like(z)), None
        course = Course.blank(Scaled(mapping, scale), z)
        if problem.linear.affine and (J := mapping.model(z, inside)[1]).stored:
            scale = equilibrate(mapping, J, z)
            scaled = Scaled(mapping, scale)
            J, value, y = J.scaled(*scale), scale.rows * point.value, scaled.shrink * z
            course, warm, passes = examine(scaled, J, y, value)
            constant = J, value - J @ y
            if self._level is None:
                plan = plan._replace(phase=jnp.where(warm, FINISH, START))
            if self._level is None and problem.relative:
                solved = passes & (residual <= problem.tol)
                verdict = jnp.where(solved, Status.CONVERGED.value, verdict)
            verdict = jnp.where(residual < jnp.inf, verdict, Status.NOT_FINITE.value)
        memory = _Memory(course, scale, plan.typed_as(Plan.first(z.dtype)), constant)
        x, multipliers = mapping.split(z)
        state = State(x, point.f, jnp.int32(1), memory, multipliers, verdict)
        return state if problem.relative else self._offered(problem, state, jnp.bool_(True))

    def advance(self, problem: Problem, state: State) -> State:
        mapping, memory = Mapping(problem), state.memory
        course, scale, before = memory.course, memory.scale, memory.plan
        y = course.base(before)
        if memory.constant is not None:
            J, q = memory.constant
            value = J @ y + q
        else:
            z = scale.columns * Scaled(mapping, scale).clip(y)
            value, J = mapping.model(z, before.inside)
            fresh = before.phase == START
            scale = lax.cond(fresh, lambda: equilibrate(mapping, J, z), lambda: scale)
            y = jnp.where(fresh, Scaled(mapping, scale).shrink * z, y)
            J, value = J.scaled(*scale), scale.rows * value
        step = Step(Scaled(mapping, scale), J, y, value, course, before, self._level)
        point, course, plan, verdict, trials = step.take()

        # Without a loop in between, XLA repeats the strategy's logic in each later kernel.
        decided: Any = plan.typed_as(before), verdict
        running: Any = state.verdict == RUNNING
        undecided: Any = memory.plan, state.verdict
        plan, verdict = rarely(running, lambda _: decided, undecided)

        x, multipliers = mapping.split(point.z)
        old: Any = state.x, state.f, state.multipliers
        x, f, multipliers = select(step.residual < jnp.inf, (x, point.f, multipliers), old)
        memory = _Memory(course, scale, plan, memory.constant)
        state = State(x, f, state.evaluations + trials, memory, multipliers, verdict)
        if problem.relative:
            return state
        # A point that meets a `tol` still waits for finishing steps, which make its bounds exact.
        ready = (plan.finishes > 0) | (plan.failures > 0) | (plan.first_gap < 0)
        return self._offered(problem, state, ready)

    def _offered(self, problem: Problem, state: State, ready: Array) -> State:
        due = ready & (self.residual(problem, state) <= problem.tol) & (problem.tol > 0)
        return replace(state, verdict=jnp.where(due, Status.CONVERGED.value, state.verdict))

    def residual(self, problem: Problem, state: State) -> Array:
        """Until F has been finite at some point, there is no residual, but the search goes on."""
        least, residual = state.memory.plan.residual, super().residual(problem, state)
        unknown = jnp.where(state.verdict == RUNNING, jnp.finfo(residual.dtype).max, jnp.inf)
        return jnp.where(least < jnp.inf, residual, unknown)
