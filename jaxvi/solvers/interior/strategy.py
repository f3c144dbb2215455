"""When to take which kind of step, and how much to regularise it.

1. A start. If F must stay inside affine constraints, steps without F first find a way in.
2. Interior steps along the central path.
3. Once the gap is small, finishing steps: Newton's method on the face that the path is heading for.
   If they stop gaining, the interior steps go on from where they were, and try again later.

A start that nearly solves the problem goes to the finishing steps first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi.core.status import RUNNING, Status

START, INTERIOR, FINISH = 0, 1, 2
_PATIENCE = 50  # interior steps without progress that end the solve
_JAM = 15  # so many of them count as a jam against curved constraints
_SLOW = 12  # so many steps that do not halve the merit count as a jam for an affine mapping
_MOST_FINISHING = 10
_MOST_RECENTRINGS, _MOST_ENLARGEMENTS = 4, 2
_SPENT = 1.4  # a relative gap below this power of the precision has nothing more to tell
_FIRST_SHIFT = 1e-3
_MOST_TURNS = 60  # after so many steps that negative curvature turned back, it is accepted


class Report(NamedTuple):
    """What one step found."""

    inaccuracy: Array  # of the factorisation
    curvature: Array  # of the mapping along the step, if negative
    short: Array  # whether the line search cut the step to little or nothing
    merit: Array  # of the iterate
    gap: Array
    relative_gap: Array  # beside the terms of the problem
    imbalance: Array  # the iterate's other residuals, likewise
    error: Array  # of the new point, beside the terms of its rows
    residual: Array  # of that point, in the user's units; infinite if F is not finite there


class Plan(NamedTuple):
    """The strategy's state."""

    phase: Any
    regularisation: Any  # of interior steps
    finishing: Any  # that of finishing steps
    shift: Any = 0.0  # a proximal term, which makes a mapping locally monotone
    turns: Any = 0  # steps that negative curvature turned back
    ceiling: Any = 0.0  # a fading maximum of recent merits, which a step must get below
    least: Any = jnp.inf  # the best merit
    idle: Any = 0  # steps since that last improved
    first_gap: Any = -1.0  # negative until there is an iterate
    tried: Any = jnp.inf  # the relative gap at which finishing steps last began
    failures: Any = 0  # how often they have been given up
    finishes: Any = 0  # those steps in the present run of them
    error: Any = jnp.inf  # their last error
    inside: Any = True  # whether F may be taken
    residual: Any = jnp.inf  # the least so far
    recentrings: Any = 0
    half: Any = jnp.inf  # of the merit, when that last fell by half
    slow: Any = 0  # interior steps since then

    @staticmethod
    def first(dtype: Any) -> "Plan":
        root = float(jnp.finfo(dtype).eps) ** 0.5
        kinds = {float: dtype, int: jnp.int32, bool: bool}
        return Plan(*(jnp.asarray(a, kinds[type(a)]) for a in Plan(START, root, 7 * root)))

    def typed_as(self, other: "Plan") -> "Plan":
        return Plan(*(jnp.asarray(a, b.dtype) for a, b in zip(self, other, strict=True)))


def is_accurate(error: Array) -> Array:
    return error <= jnp.finfo(error.dtype).eps ** 0.75


def usable(inaccuracy: Array) -> Array:
    return inaccuracy < 0.3


def turns_back(plan: Plan, curvature: Array) -> Array:
    """The test of Chiang and Zavala, which keeps steps from heading for saddles."""
    return (curvature < 0) & (plan.turns < _MOST_TURNS)


def _adapt(regularisation: Array, inaccuracy: Array, up: float, down: float) -> Array:
    """As little as keeps the factorisation accurate. One without pivoting needs more."""
    eps = float(jnp.finfo(inaccuracy.dtype).eps)
    lowered = jnp.maximum(regularisation / down, eps**0.83)
    kept = jnp.where(inaccuracy < min(eps**0.3, 3e-3), lowered, regularisation)
    return jnp.where(inaccuracy < 3e-2, kept, jnp.minimum(regularisation * up, 1))


def review(
    plan: Plan, step: Report, tol: Array, relative: bool, curved: bool, affine: bool
) -> tuple[Plan, Array]:
    """The next plan, and the verdict on the new point.

    With `curved` constraints the merit must rise on the way round an obstacle, and a search that
    forbids this jams against it. So the search is lenient for as long as there is progress.
    """
    dtype = step.merit.dtype
    eps = float(jnp.finfo(dtype).eps)
    start, interior, finish = (plan.phase == phase for phase in (START, INTERIOR, FINISH))
    accurate, inside, error = usable(step.inaccuracy), plan.inside, step.error

    turned = interior & accurate & turns_back(plan, step.curvature)
    raised = jnp.maximum(jnp.maximum(4 * plan.shift, _FIRST_SHIFT), -2 * step.curvature)
    shift = jnp.where(turned | step.short, raised, plan.shift / (2 if curved else 4))
    progress = interior & (step.merit < (0.9 if curved else 0.97) * plan.least)
    idle = jnp.where(progress | start, 0, plan.idle + (interior & ~turned).astype(jnp.int32))
    halved = interior & (step.merit < plan.half)
    close = jnp.maximum(step.relative_gap, step.imbalance) < eps**0.33
    begins = interior & inside & close & (step.relative_gap <= 0.03 * plan.tried)
    begins &= plan.tried >= eps**_SPENT

    # A warm start's first guess of the face may be mended at the cost of a larger error.
    lenient = ~accurate | ((plan.finishes < 2) & (plan.tried == jnp.inf))
    gaining = ((error < 0.5 * plan.error) | lenient) & (step.residual < jnp.inf)
    gaining &= plan.finishes < _MOST_FINISHING
    back = jnp.where(plan.first_gap >= 0, INTERIOR, START)
    phase = jnp.where(finish, jnp.where(gaining, FINISH, back), jnp.where(begins, FINISH, INTERIOR))

    # Slacks that vanish outside the constraints block every step, until they are set afresh. With
    # an affine mapping, the cause is a start that was far smaller than the solution.
    blocked = affine & (plan.slow >= _SLOW) & (step.imbalance > eps**0.75)
    jammed = interior & (~close & (idle >= _JAM) if curved else blocked)
    jammed &= plan.recentrings < (_MOST_RECENTRINGS if curved else _MOST_ENLARGEMENTS)
    phase = jnp.where(jammed, START, phase)

    allowed = jnp.where(curved & (idle < _JAM), 5 * step.merit, step.merit)
    interior_next = jnp.maximum(_adapt(plan.regularisation, step.inaccuracy, 30, 5), eps**0.73)
    finishing_next = _adapt(plan.finishing, step.inaccuracy, 100, 30)
    # On a wrong face the equations may have no solution, which less regularisation only amplifies.
    usual = jnp.maximum(finishing_next, Plan.first(dtype).finishing)
    finishing_next = jnp.where(error < eps**0.2, finishing_next, usual)
    new = plan._replace(
        phase=phase,
        regularisation=jnp.where(interior, interior_next, plan.regularisation),
        finishing=jnp.where(finish, finishing_next, plan.finishing),
        shift=jnp.where(interior & accurate, shift, plan.shift),
        turns=jnp.where(jammed, 0, plan.turns + turned.astype(jnp.int32)),
        recentrings=plan.recentrings + jammed.astype(jnp.int32),
        ceiling=jnp.where(finish, plan.ceiling, jnp.maximum(allowed, 0.7 * plan.ceiling)),
        least=jnp.where(start, jnp.inf, jnp.where(progress, step.merit, plan.least)),
        idle=idle,
        slow=jnp.where(start | halved, 0, plan.slow + interior.astype(jnp.int32)),
        half=jnp.where(start | halved, step.merit / 2, plan.half),
        first_gap=jnp.where(start & ~(affine & (plan.recentrings > 0)), step.gap, plan.first_gap),
        tried=jnp.where(jammed, jnp.inf, jnp.where(begins, step.relative_gap, plan.tried)),
        failures=plan.failures + (finish & ~gaining).astype(jnp.int32),
        finishes=jnp.where(finish, plan.finishes + 1, 0),
        error=jnp.where(finish, jnp.where(accurate, error, plan.error), jnp.inf),
        residual=jnp.minimum(plan.residual, step.residual),
    )

    spent = close & (step.gap > 0) & (step.relative_gap < eps**_SPENT)
    stalled = interior & ~begins & ((idle > _PATIENCE) | spent)
    verdict = jnp.where(stalled, Status.STALLED.value, RUNNING)
    # Where F is not finite on the bounds, no finishing step succeeds, and an iterate must do.
    passes = is_accurate(error) & (step.residual < jnp.inf) & (finish | (plan.failures > 1))
    ended = finish & ~gaining
    if relative:
        due = (passes & ((step.residual <= tol) | (finish & (error < 2 * eps)))) | ended
        verdict = jnp.where(due & ~stalled, Status.CONVERGED.value, verdict)
    else:
        verdict = jnp.where(passes & (stalled | ended), Status.ROUNDING.value, verdict)
    blind = start & inside & (step.residual == jnp.inf)
    return new, jnp.where(blind, Status.NOT_FINITE.value, verdict).astype(jnp.int32)


def centre(plan: Plan, step: Report, change: Array) -> tuple[Plan, Array]:
    """What `review` gave, for a solve that is to end on the central path, with no finish."""
    eps = float(jnp.finfo(change.dtype).eps)
    arrived = plan.inside & (change < eps**0.25) & (step.imbalance < eps**0.5)
    verdict = jnp.where(plan.idle > _PATIENCE, Status.STALLED.value, RUNNING)
    return plan._replace(phase=INTERIOR), jnp.where(
        arrived, Status.CONVERGED.value, verdict
    ).astype(jnp.int32)
