"""The compiled steps of a solve: a method's attempt, and the `Solution` with its derivatives."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.batching import Pace
from jaxvi._jax.compact import compact, head_start
from jaxvi._jax.control import rarely
from jaxvi._jax.pytree import is_traced, pytree, replace, select, static
from jaxvi._jax.sharding import on_any_mesh
from jaxvi._jax.tracing import Traced
from jaxvi.core import certificates, rounds, sensitivity
from jaxvi.core.auxiliary import Auxiliary
from jaxvi.core.check import Verdict
from jaxvi.core.faults import Faults
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Problem, Solver, Task
from jaxvi.core.rounds import Checked
from jaxvi.core.solution import History, Solution
from jaxvi.core.status import Status
from jaxvi.linear import tiny_batch
from jaxvi.linear.matrix import finite, full_precision
from jaxvi.linear.solver import DENSE_LIMIT, SMALL
from jaxvi.sets.base import Offer

# Thousands of cheap steps gain more from vector instructions across lanes than from one kernel.
_APART = {Pace.ALONE: True, Pace.LIGHT: False, Pace.TOGETHER: False}
_OPEN = "MAX_STEPS", "STALLED", "ROUNDING", "DIVERGED", "NOT_FINITE", "UNBOUNDED"


@pytree
class Method:
    """A solver as one of those that a solve tries in turn.

    Attributes:
        steps: the most that it may take, whatever the user allows.
        warm: whether it starts from the best point of the method before it, and not from x0.
        spare: whether it is left out where it would have to be compiled before it is needed.
        quick: a cheaper method that the members of a large batch try first.
        progress: a Python function that gets the number and the residual of each step.
    """

    solver: Solver
    steps: int | None = static(None)
    warm: bool = static(False)
    spare: bool = static(False)
    quick: Callable[[Problem, Array, Array], Checked] | None = static(None)
    progress: Callable[[int, float], Any] | None = static(None)


class Limits(NamedTuple):
    tol: Any  # None if the user gave none
    max_steps: Any
    history: bool


def posed(task: Task, solver: Solver, tol: Any) -> Problem:
    """The problem as this solver sees it. Its residual is the one that the solve reports."""
    problem = replace(task.problem(tol), by_gap=solver.needs == Offer.LINEAR)
    size = Lifted(problem).size
    if not solver.linearises or (tol is not None and size <= SMALL // 4):
        return problem
    # Projections cost more than all else, and serve only to keep F where it is defined.
    retracts = not problem.linear.affine and size <= DENSE_LIMIT
    view = problem.set._unprojected(None if tol is None else problem.tol, retracts)
    return replace(problem, set=view)


def in_turn(task: Task, methods: Sequence[Method], x0: Any, limits: Limits) -> Checked:
    """Try each method until one succeeds. A call that sees its results compiles only those."""
    tol, max_steps, history = limits
    steps = (None, max_steps) if history else (max_steps, None)
    # With tol=0 the user asks for the iterates of one method.
    methods = methods[:1] if tol is not None and not is_traced(tol) and tol == 0 else methods
    task, methods, x0, tol = constant((task, methods, x0, tol))
    end = _attempt(task, methods[0], x0, tol, *steps, None)
    first = methods[0].solver
    # A method that projects has shown already whether the set is empty.
    unsure = first.linearises or Offer.PROJECTION not in task.set._offers
    if unsure and (is_traced(end) or is_open(np.asarray(end.status))):
        end = end._replace(status=_explain(task, tol, end.status))
    for method in methods[1:]:
        if method.spare if is_traced(end) else not _is_doubted(end.status):
            break
        end = _attempt(task, method, x0, tol, *steps, end)
    return end


@on_any_mesh
@jax.jit
@full_precision
def _explain(task: Task, tol: Any, status: Array) -> Array:
    def explain() -> Array:
        problem = task.problem(tol)
        return certificates.explain(problem, status, is_open(status) & (problem.tol > 0))

    return compact(explain, apart=True)


def constant(tree: Any) -> Any:
    """`tree` without derivatives. Arrays that are not traced stay as they are, at no cost."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, tree)


def _is_doubted(status: Any) -> Any:
    status = status if is_traced(status) else np.asarray(status)
    return is_open(status) & (status != Status.UNBOUNDED.value)


def is_open(status: Any) -> Any:
    """Whether it is a failure that another method or a certificate may improve on."""
    return functools.reduce(lambda a, b: a | b, (status == Status[name].value for name in _OPEN))


@on_any_mesh
@functools.partial(jax.jit, static_argnums=5)
@full_precision
def _attempt(
    task: Task,
    method: Method,
    x0: Any,
    tol: Any,
    max_steps: Any,
    recorded: int | None,
    before: Checked | None,
) -> Checked:
    def cast(setting: Any) -> Any:
        floats = not isinstance(setting, Traced) and jnp.issubdtype(setting.dtype, jnp.floating)
        return setting.astype(task.layout.dtype) if floats else setting

    solver = jax.tree.map(cast, method.solver, is_leaf=lambda node: isinstance(node, Traced))
    problem, x0 = posed(task, solver, tol), task.layout.flatten(x0)
    lifted, max_steps = Lifted(problem), max_steps if recorded is None else recorded
    limit = max_steps if method.steps is None else jnp.minimum(max_steps, method.steps)

    def run(problem: Problem, x0: Array) -> Checked:
        history = recorded is not None
        return rounds.solve(problem, solver, x0, max_steps, limit, history, method.progress)

    def again(old: Checked) -> Checked:
        x, multipliers = lifted.split(old.z)
        # A start that depends on the carry keeps XLA from moving work out of the rare branch.
        warm = (method.warm & jnp.isfinite(old.z).all()) | (old.status == Status.CONVERGED.value)
        own = replace(problem, multipliers=multipliers) if method.warm else problem
        new = run(own, jnp.where(warm, x, x0))
        better = (new.status == Status.CONVERGED.value) | (new.residual < old.residual)
        return select(better, new, old)._replace(evaluations=old.evaluations + new.evaluations)

    def later() -> Checked:
        assert before is not None
        return rarely(_is_doubted(before.status) & (problem.tol > 0), again, before)

    whole = later if before is not None else lambda: run(problem, x0)
    if method.quick is not None and recorded is None:
        whole = _after_quick(method.quick, whole, task, x0, tol, limit)
    end = compact(whole, _APART.get(solver.pace(problem)))
    # `compact` rewrites F along with the rest. F as the user wrote it must give the same.
    f = problem.F(end.z[: lifted.n])
    same = jnp.abs(f - end.f) <= 2 * end.slack + jnp.finfo(f.dtype).eps ** 0.5 * jnp.abs(f)
    refuted = (end.status == Status.CONVERGED.value) & ~same.all()
    return end._replace(status=jnp.where(refuted, Status.ROUNDING.value, end.status))


def _after_quick(
    quick: Callable[..., Checked], whole: Callable[[], Checked], task: Task, x0: Array, *limits: Any
) -> Callable[[], Checked]:
    """`whole`, for those members of a large batch that the `quick` method has not solved."""

    @full_precision
    def attempt(task: Task, x0: Array, tol: Any, limit: Any) -> Checked:
        return quick(task.problem(tol), x0, limit)

    zero = jnp.int32(0)
    blank = Verdict.blank(task.problem(limits[0]), x0)
    untried = Checked.of(x0, blank, zero + Status.STALLED.value, zero, zero)
    end = head_start(attempt, (task, x0, *limits), untried, len(x0) <= tiny_batch.SIZE)
    if end is untried:
        return whole
    return lambda: lax.cond(end.status == Status.CONVERGED.value, lambda: end, whole)


@on_any_mesh
@functools.partial(jax.jit, static_argnums=3)
@full_precision
def solution(
    task: Task, end: Checked, aux: Auxiliary | None = None, strict: bool = True
) -> Solution:
    """The result, laid out as the user's x, with its derivatives.

    Unless it is `strict`, so has any finite point that a solver reached.
    """
    converged = solved = end.status == Status.CONVERGED.value
    if not strict:
        solved |= is_open(end.status) & (end.residual < jnp.inf)
        solved &= end.status != Status.NOT_FINITE.value
    lifted, K, layout = Lifted(task.problem(0)), lax.stop_gradient(task.set), task.layout
    # A finite point lets a loss mask a failure: NaN would survive a zero weight.
    z = sensitivity.differentiable(task, finite(end.z), solved)
    x, multipliers = lifted.split(z)
    rows = None
    if end.history is not None:
        xs, residuals, estimates = end.history
        estimates = estimates and jax.vmap(K._report)(*estimates)[0]
        rows = History(layout.unflatten(xs), residuals, estimates)
    x, reported = layout.unflatten(x), K._report(*multipliers)
    structure: Any = jax.tree.structure
    named = [
        None if structure(own) == structure(plain) else own
        for own, plain in zip(K._named(*multipliers), reported, strict=True)
    ]
    fixed, end = Lifted(constant(task).problem(0)), constant(end)
    return Solution(
        x,
        end.residual,
        end.steps,
        end.evaluations,
        multipliers=reported[0],
        equality_multipliers=reported[1],
        history=rows,
        _code=end.status,
        named_multipliers=named[0],
        named_equality_multipliers=named[1],
        aux=None if aux is None else aux.at(x, solved),
        _faults=Faults.at(fixed, end.z, end.f, end.slack, ~converged),
    )
