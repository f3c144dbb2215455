"""The Newton method: one loop, in which F, its Jacobian and a factorisation each occur once."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.batching import Pace
from jaxvi._jax.layout import Layout
from jaxvi._jax.pytree import PyTree, pytree, replace, select, static
from jaxvi._jax.scalar import get
from jaxvi._jax.tracing import explained, trace
from jaxvi.core.problem import Problem, Solver, State, runaway
from jaxvi.core.status import PENDING, RUNNING, Status
from jaxvi.linear import noise
from jaxvi.linear.matrix import Matrix
from jaxvi.linear.pattern import Entries
from jaxvi.numerics.checks import require_callable
from jaxvi.sets.base import Offer, Term
from jaxvi.sets.simplex import Simplex
from jaxvi.solvers.newton.equation import Equation, Point
from jaxvi.solvers.newton.step import Step, is_far, plan_step
from jaxvi.solvers.newton.strategy import ATTEMPTS, Plan

_LANE_LIMIT = 32  # above this many unknowns, a batch runs faster one member at a time
_MARGIN = 0.1  # the share of the way to a bound that a step leaves, once F was not finite there
_SADDLE_EVALUATIONS = 60  # after which a saddle is accepted, as better than no solution
# Other starts lie about x0 and about zero in turn, at these multiples of the variables' extent.
_SPREADS = np.array([0.01, 1, 1, 0.1, 10, 0.01, 0.1, 10])
_TRIES = 3 * len(_SPREADS)  # at a start where F is finite
_DOUBTS = 6  # attempts before a point that only stalled is put to the check
_RAY_ATTEMPTS = 12  # after so many, an attempt that runs off along a ray ends the solve
_WAITS = 8  # the most steps beyond a `tol` that are spent on leaving a valley
_ROUNDINGS = 3  # as do so many that end at rounding error, on points that the check refuses


class _Memory(NamedTuple):
    trial: Array
    length: Array  # of the step to the trial; zero for a point that is taken whatever its merit
    margin: Array
    step: Step  # from the last point that was accepted
    plan: Plan
    origin: Array  # the first such point
    extent: Array  # a length for each variable; zeros until F has been finite
    roundings: Array
    waits: Array  # points that met a `tol`
    residual: Array
    constant: Matrix | None  # the Jacobian of an affine mapping


@pytree
class Newton(Solver):
    """A smoothing Newton method for any F and any set or term, and the usual default.

    It begins with plain Newton steps. If those make no progress, it follows the central path with
    a line search, then takes proximal steps, and then starts again elsewhere. It scales the
    problem, regularises singular Jacobians, and backs off from NaN. Unless F is affine, it is taken
    only inside the set, where the set has a projection. F must be differentiable almost everywhere.

    Args:
        matrix_free: whether to use Krylov methods alone (True) or a dense Jacobian (False), for
            the steps and for the derivatives. By default, the Jacobian's pattern decides.
        preconditioner: a linear JAX function that approximates v ↦ J⁻¹v, for F's Jacobian J and a
            v laid out as x is. It implies `matrix_free=True`.
        sparsity: a square matrix, dense or sparse, that is nonzero wherever the Jacobian of F in
            the flattened x can be. It is needed only if the trace of F does not show that.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> F = lambda x: (x - 1) ** 2 - 4  # from 0, the residual first has to rise
    >>> vi.solve(F, vi.sets.NonNegative(), jnp.zeros(1), vi.Newton()).x.round(6)
    Array([3.], dtype=float64)
    """

    matrix_free: bool | None = static(None, kw_only=True)
    preconditioner: Callable[[PyTree], PyTree] | None = dataclasses.field(
        default=None, kw_only=True
    )
    sparsity: Entries | Any = static(None, kw_only=True)

    default_steps = 1000
    linearises = True

    def __post_init__(self) -> None:
        if self.preconditioner is not None:
            require_callable("preconditioner", self.preconditioner)
            if self.matrix_free is False:
                raise ValueError("A preconditioner has no use with matrix_free=False. Drop one.")
        if self.sparsity is not None:
            if self.matrix_free is not None or self.preconditioner is not None:
                raise ValueError("sparsity has no use with matrix_free or a preconditioner.")
            object.__setattr__(self, "sparsity", Entries.of(self.sparsity))

    @classmethod
    def fits(cls, K: Term) -> bool:
        return Offer.PROX in K._core()._offers

    def bind(self, layout: Layout) -> "Newton":
        if self.preconditioner is None:
            return replace(self, sparsity=None)  # the task's linear solver has it by now
        with explained("preconditioner", layout):
            inverse = trace(self.preconditioner, layout.example)
        layout.require_like(inverse.shape, "preconditioner")
        return replace(self, preconditioner=_Flat(inverse, layout))

    def pace(self, problem: Problem) -> Pace:
        return Pace.HEAVY if Equation(problem).size <= _LANE_LIMIT else Pace.ALONE

    def residual(self, problem: Problem, state: State) -> Array:
        return state.memory.residual

    def init(self, problem: Problem, x0: Array) -> State:
        equation = Equation(problem)
        z, zero = equation.clip(equation.start(x0)), jnp.zeros((), x0.dtype)
        constant = None
        if problem.linear.affine:
            J = problem.linear.lazy_jacobian(equation.linearise(z)[1], z)
            constant = J if J.stored else None
        memory = _Memory(
            trial=z,
            length=zero,
            margin=zero,
            step=Step.blank(z),
            plan=Plan.first(jnp.int32(0), z.dtype),
            origin=z,
            extent=jnp.zeros_like(z),
            roundings=jnp.int32(0),
            waits=jnp.int32(0),
            residual=zero + jnp.finfo(z.dtype).max,
            constant=constant,
        )
        x, multipliers = equation.split(z)
        return State(x, jnp.zeros_like(x), jnp.int32(0), memory, multipliers, PENDING)

    def advance(self, problem: Problem, state: State) -> State:
        """Take F at the trial point. If that is accepted, find the next step; else shorten this."""
        equation, memory = Equation(problem), state.memory
        old, length, started = memory.step, memory.length, memory.extent.any()
        point, inside, f, J = _evaluate(equation, state, started)
        sound = ((jnp.abs(point.z) < runaway(f.dtype)) & jnp.isfinite(point.value)).all()
        reached = old.reached(equation, point)
        accepted = sound & ((length == 0) | old.accepts(reached, length))
        stepped = memory.plan.after_step(old.gain(equation, point), length == 1)
        plan = select(accepted & (length > 0), stepped, memory.plan)

        # Steps from inside the set keep the trials near it. An affine mapping has no need of that.
        base = point if problem.linear.affine else inside
        step = lax.cond(
            accepted,
            lambda: plan_step(equation, J, base, old, memory.origin, memory.extent, plan),
            lambda: old,
        )
        first = base.y, jnp.abs(base.y) + step.scale.columns
        origin, extent = select(accepted & ~started, first, (memory.origin, memory.extent))

        # F is often undefined on a bound. Stopping short of it saves the rest of the step.
        again = ~sound & (memory.margin == 0)
        shorter = jnp.where(
            again, length, jnp.where(reached < 100 * old.bar, length / 2, length / 10)
        )
        memory = memory._replace(
            length=jnp.where(accepted, 1, shorter),
            margin=jnp.where(accepted, 0, jnp.where(again, _MARGIN, memory.margin)),
            step=step,
            plan=plan,
            origin=origin,
            extent=extent,
        )

        x, multipliers = equation.split(equation.clip(inside.y))
        if problem.relative:
            residual = equation.residuals(inside, old.scale).max()
        else:
            residual = problem.residual(x, f, multipliers)
        memory = memory._replace(
            residual=jnp.where(accepted & (residual < jnp.inf), residual, memory.residual)
        )
        new = State(x, f, state.evaluations + 1, None, multipliers)
        kept = State(state.x, state.f, new.evaluations, None, state.multipliers)
        state = replace(select(accepted | ~started, new, kept), memory=memory)
        return _steer(equation, state, accepted, started | accepted)


def _evaluate(
    equation: Equation, state: State, started: Array
) -> tuple[Point, Point, Array, Matrix]:
    """The trial point, a point of the set near it, and F and the Jacobian there.

    From there the mapping is continued along its tangent, which is exact if it is affine.
    """
    memory, linear = state.memory, equation.problem.linear
    z, scale = memory.trial, memory.step.scale
    y = equation.prox(z, jnp.where(started, scale.steps, jnp.finfo(z.dtype).eps))
    z, within = z if y is z else jnp.where(started, z, y), y
    if linear.affine:
        within = equation.clip(y)
    elif equation.size > equation.n:
        outside = y[: equation.n]
        x = equation.set._retract(outside, scale.columns[: equation.n])
        if x is not outside:
            x = jnp.where(jnp.isnan(x).any(), outside, x)  # the set is empty
            # Until F is finite, a running mean of such points tends to the inside of the set.
            share = jnp.where(started | (state.evaluations == 0), memory.margin, 0.5)
            within = equation.on_x(lambda _: x + share * (state.x - x), y)
    if memory.constant is None:
        value, product, f = equation.linearise(within)
        J = linear.lazy_jacobian(product, z)
    else:
        (value, f), J = equation.evaluate(within), memory.constant
    if equation.set._contains(Simplex):
        # A simplex reports no multiplier for a warm start to bring, but F shows it.
        x, known = equation.split(within)
        found = equation.set._unprojected(None, False)._multipliers(x, f, known)
        change = jnp.where(started, 0, equation.join(x, found) - within)
        z, y, within, value = z + change, y + change, within + change, value + J @ change
    if within is y:
        return Point(z, y, value), Point(z, y, value), f, J
    inside = Point(within if y is z else z + (within - y), within, value)
    return Point(z, y, value + J @ (y - within)), inside, f, J


def _steer(equation: Equation, state: State, accepted: Array, started: Array) -> State:
    """Choose the next trial: along the step, its base with a larger shift, or another start."""
    problem, memory = equation.problem, state.memory
    step, plan, eps = memory.step, memory.plan, jnp.finfo(state.x.dtype).eps
    blocked = memory.length < plan.shortest_step
    # A step of negative curvature heads back into a false minimum, or for a saddle of curved
    # constraints: outside a disc, for the farthest point as readily as for the nearest.
    wary = plan.is_proximal
    if equation.size > equation.n and Offer.POLYHEDRON not in problem.set._offers:
        wary |= state.evaluations < _SADDLE_EVALUATIONS
    turned = accepted & wary & (step.curvature < 0) & ~step.accurate
    retry = turned | (blocked & plan.is_proximal)
    plan = select(retry, plan.stiffened(step.shift, step.curvature), plan)

    # Far enough out, any merit looks like rounding. With tol=0 such a point must still stay.
    far = is_far(step.y, memory.extent)
    rounded = (step.nearness < 50 * eps) & ~far
    spent = plan.is_spent(not problem.linear.affine) | (blocked & ~retry)
    number = jnp.where(started, plan.attempt + 1, 0)
    following = Plan.first(number, state.x.dtype)
    stays = ~far & (following.is_proximal | (rounded & ((number == 1) | (problem.tol == 0))))
    count = jnp.where(started, number >> 1, state.evaluations - 1)
    start = jnp.where(number == 1, memory.origin, _elsewhere(equation, memory, count, started))
    # A monotone affine problem does best on straight paths. Restarts do best inside the bounds.
    bends = not problem.linear.affine or plan.attempt > 2
    trial = equation.walk(step.z, memory.length * step.move, bends, memory.margin)
    trial = jnp.where(retry, step.z, trial)

    verdict = jnp.where(accepted | spent, RUNNING, PENDING)
    if equation.size > equation.n:
        # A start that lacks only its multipliers is to be a solution after no step.
        change = jnp.abs(step.move[: equation.n])
        still = (change <= 64 * eps * memory.extent[: equation.n]).all()
        lacking = still & accepted & (state.evaluations == 1) & (problem.tol > 0)
        verdict = jnp.where(lacking, PENDING, verdict)
    waits = memory.waits
    if problem.relative:
        # Where an attempt ends, the check may find that only noise is left. Unless that is plainly
        # rounding error, a few more attempts first look for a better point.
        due = (accepted & step.accurate) | (
            spent & (number > jnp.where(rounded, 1, jnp.int32(_DOUBTS)))
        )
    else:
        # A small residual with a long step lies in a flat valley, perhaps on the wrong face.
        met = (memory.residual <= problem.tol) & (problem.tol > 0)
        waits = jnp.where(met & accepted, waits + 1, waits)
        due = met & (step.settled | spent | (waits > _WAITS))
    verdict = jnp.where(due, Status.CONVERGED.value, verdict)
    roundings = jnp.where(spent & rounded & (number > 1), memory.roundings + 1, memory.roundings)
    outward = far & (state.f @ (state.x - memory.origin[: equation.n]) < 0)
    endings = {
        Status.STALLED: number >= ATTEMPTS,
        Status.UNBOUNDED: outward & (number >= _RAY_ATTEMPTS),
        Status.ROUNDING: roundings >= (_ROUNDINGS if problem.relative else 1),
    }
    if problem.linear.affine and equation.scalars.coupled is None:
        del endings[Status.UNBOUNDED]  # a certificate will tell
    for status, ends in endings.items():
        verdict = jnp.where(
            ends & spent & (problem.tol > 0) & (problem.relative | ~due), status.value, verdict
        )
    lost = jnp.where(state.evaluations < _TRIES, PENDING, Status.NOT_FINITE.value)

    magnitudes = jnp.where(spent & ~stays, memory.extent, step.magnitudes)
    memory = memory._replace(
        trial=jnp.where(spent, jnp.where(stays & started, step.z, start), trial),
        length=jnp.where(spent | retry, 0, memory.length),
        step=step._replace(magnitudes=magnitudes),
        plan=select(spent, following, plan),
        roundings=roundings,
        waits=waits,
    )
    return replace(state, memory=memory, verdict=jnp.where(started, verdict, lost))


def _elsewhere(equation: Equation, memory: _Memory, count: Array, started: Array) -> Array:
    """Another start, inside the bounds.

    Until F has been finite, each round of `_SPREADS` reaches farther from x0, and nearer to zero.
    Most lean to the positive side, where logarithms and roots are defined.
    """
    origin, rounds = memory.origin, (count >> 3).astype(memory.origin.dtype)
    spread, direction = get(_SPREADS.astype(origin.dtype), count & 7), noise.uniform(count, origin)
    about_zero, size = count & 1 == 1, jnp.where(origin == 0, 1, jnp.abs(origin))
    inward, outward = (direction + 1) / (1 + 30 * rounds) ** 2, direction + jnp.abs(1 - rounds)
    lost = size * jnp.where(about_zero, inward, (1 + 30 * rounds**2) * outward)
    far = jnp.where(about_zero, 0, origin)
    far += spread * jnp.where(started, memory.extent * direction, lost)
    return equation.clip(2 * equation.clip(far) - far)


@pytree
class _Flat:
    """A user's function of x, on flat vectors."""

    fn: Any
    layout: Layout = static()

    def __call__(self, v: Array) -> Array:
        return self.layout.flatten(self.fn(self.layout.unflatten(v)))
