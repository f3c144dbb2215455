"""`solutions`: several distinct solutions, by deflation from spread-out starts.

Each attempt takes a few deflated Newton steps, which the known solutions repel, and then hands its
point to an ordinary solve of the original problem. So the one check decides, as always.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi import _solve
from jaxvi._jax.compact import compact
from jaxvi._jax.pytree import PyTree, exportable, pytree, replace, select
from jaxvi._jax.sharding import on_any_mesh
from jaxvi.core import run, sampling
from jaxvi.core.problem import Task
from jaxvi.core.result import Result, show
from jaxvi.core.rounds import Checked
from jaxvi.core.solution import Solution
from jaxvi.core.status import Status
from jaxvi.linear import noise
from jaxvi.linear.matrix import finite, full_precision, ratio
from jaxvi.numerics import checks
from jaxvi.sets import Inequalities, Polyhedron
from jaxvi.solvers.newton import Newton
from jaxvi.solvers.newton.equation import Equation, Point
from jaxvi.solvers.newton.step import Step, plan_step
from jaxvi.solvers.newton.strategy import Plan

# Starts lie at these multiples of the variables' extent. The odd count pairs each with each centre.
_SPREADS = np.array([1, 3, 0.3, 10, 1, 0.1, 100])
_DEFLATED_STEPS = 25  # Newton's method, if it converges at all from a start, does so within these
_FINAL_STEPS = 30  # of the solve that follows them
_MARGIN = 0.05  # the share of the way to a bound that a step leaves, since F may be undefined there
_LONGEST = 10  # a step, in extents; beside a singular point Newton's would have any length
_FARTHEST = 1e4  # extents; a run that ends beyond has diverged, and gives back its start
_PROBES = 2  # opposite nudges, of which one leads away from the end of a segment


class Several(Result):
    """What a search adds to a batch of results."""

    isolated: Array

    @property
    def message(self) -> str:
        lines = [super().message, "This is a search: other solutions may exist."]
        if many := int(np.sum(self.converged & ~self.isolated)):
            lines.append(f"{many} are not isolated: they are samples of a continuum of solutions.")
        return "\n".join(lines)

    def _rows(self) -> dict[str, str]:
        rows = {**super()._rows(), "isolated": show(self.isolated)}
        if np.isin(self._code, [Status.CONVERGED, Status.NOT_FOUND]).all():
            rows.pop("worst rows", None)  # an empty place has none
        return rows


@exportable
@pytree
class Solutions(Several, Solution):
    """A batch of `Solution`s. Those that have `converged` come first, and are distinct.

    Attributes:
        isolated: whether a solve that starts right beside this solution comes back to it. If not,
            the solution is one of a continuum.
    """

    isolated: Array


def solutions(
    F: Callable[..., PyTree],
    K: Any,
    x0: PyTree,
    count: int = 8,
    *,
    args: PyTree = (),
    starts: int = 100,
    linear_solver: str | None = None,
) -> Solutions:
    """Look for up to `count` distinct solutions. Others may exist, however few it finds.

    The result is a batch of `count` members, and those left over have the status `NOT_FOUND`. Each
    solution passes the same check as that of `solve`, and has its own derivatives.

    Args:
        F, K, args, linear_solver: as in `solve`.
        x0: the first start. It also shows how large the variables are, for the other starts.
        count: the search ends once it has this many isolated solutions.
        starts: how many starts it tries at most. They are the same at every call.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> found = vi.solutions(lambda x: x**3 - x, vi.sets.Reals(), 0.3, count=4)
    >>> print(jnp.sort(found.x[found.converged]).round(6) + 0)
    [-1.  0.  1.]
    """
    task, x0 = _solve.prepare(F, K, x0, args)
    solve = jax.tree_util.Partial(run.in_turn)
    found, isolated = search(solve, task, K, x0, task.layout.size, count, starts, linear_solver)
    return Solutions(**vars(found), isolated=isolated)


def search(
    solve: Any, task: Task, K: Any, x0: PyTree, size: int, count: int, starts: int, linear: Any
) -> tuple[Solution, Array]:
    """A batch of solutions that differ in their first `size` entries, and which are isolated.

    `solve` is a pytree that is called as `run.in_turn` is.
    """
    checks.require_count("count", count, 1)
    checks.require_count("starts", starts, 1)
    if not Newton.fits(task.set):
        raise ValueError(
            f"solutions takes Newton steps, which need a projection or constraints. This "
            f"{type(K).__name__} has neither: add a `project` or a `constraints` method."
        )
    task, methods, limits = _solve.plan(task, K, None, None, None, False, None, linear)
    operands = run.constant((solve, task, methods, x0))
    ends, isolated = _search(*operands, limits.max_steps, starts, size, count)
    return _results(task, ends), isolated


@jax.jit
def _results(task: Task, ends: Checked) -> Solution:
    return jax.vmap(lambda end: run.solution(task, end))(ends)


class _Search(NamedTuple):
    ends: Checked  # a row for each place
    lengths: Array  # for each of them, the least change in each variable that matters to F
    isolated: Array
    started: Array  # how many starts have been tried
    latest: Array  # the place of the last new solution
    probes: Array  # how many more times it is to be nudged

    @property
    def filled(self) -> Array:
        return self.ends.status == Status.CONVERGED.value


@on_any_mesh
@functools.partial(jax.jit, static_argnums=(6, 7))
@full_precision
def _search(
    solve: Any,
    task: Task,
    methods: Sequence[run.Method],
    x0: PyTree,
    max_steps: Any,
    starts: Any,
    size: int,
    count: int,
) -> tuple[Checked, Array]:
    equation, x0 = Equation(run.posed(task, Newton(), None)), task.layout.flatten(x0)
    z0, tol, places = equation.start(x0), equation.problem.tol, jnp.arange(count, dtype=jnp.int32)
    # Solutions are accurate to about `tol`. A nudge is well beyond what tells two of them apart.
    resolution, nudge = tol**0.75, tol**0.5

    def finish(z: Array, steps: Any) -> Checked:
        x, multipliers = equation.split(z)
        warm = replace(task, multipliers=[multipliers] if equation.size > equation.n else None)
        return solve(warm, methods, x, run.Limits(None, steps, False))

    def begin(now: _Search) -> Array:
        known, lengths = (jnp.where(now.filled[:, None], a, 0) for a in (now.ends.z, now.lengths))
        extent = jnp.maximum(jnp.abs(z0), jnp.abs(known).max(0))
        extent = jnp.where(extent > tol * lengths.max(0), extent, lengths.max(0))
        extent = jnp.where(extent > 0, extent, 1)
        fresh = (now.probes == 0) & (now.started > 0)
        start = _start(equation, z0, extent, now.started)
        far = _deflated(equation, start, known[:, :size], now.filled, extent, fresh)
        # Moves of one size, since a tiny one in the only free direction would show nothing.
        way = noise.uniform(now.latest, x0) * jnp.where(now.probes == 1, -1, 1).astype(x0.dtype)
        way = equation.padded(nudge * (way + jnp.sign(way)) / 2)
        near = known[now.latest] + way * scales(known[now.latest], lengths[now.latest])
        return jnp.where(fresh, far, jnp.where(now.probes > 0, near, z0))

    def scales(z: Array, lengths: Array) -> Array:
        return jnp.where(z == 0, lengths, jnp.abs(z) + tol * lengths / resolution)

    def review(now: _Search, new: Checked) -> _Search:
        solved, lengths = new.status == Status.CONVERGED.value, _lengths(equation, new.z)
        known, probing = now.ends.z, now.probes > 0
        sizes = jnp.maximum(jnp.abs(known), jnp.abs(new.z)[None])
        sizes = jnp.maximum(sizes, jnp.minimum(now.lengths, lengths[None]))
        distances = ratio(jnp.abs(known - new.z[None]), sizes)[:, :size].max(1)
        distinct = solved & ((distances > resolution) | ~now.filled).all()
        # A nudge that is not undone, and leads nowhere else, has found a neighbouring solution.
        moved = distances[now.latest]
        slid = probing & solved & (moved > resolution) & (moved < 10 * nudge)
        isolated = now.isolated & ~(slid & (places == now.latest))
        # Once all places are filled, samples of a continuum give up the last to what is found next.
        spare = jnp.where(isolated, 0, places).max()
        place = jnp.where(now.filled.all(), spare, jnp.argmin(now.filled).astype(jnp.int32))
        kept = distinct & ~probing
        written = (places == place) & (kept | (now.started == 0))
        ends, lengths = jax.vmap(select, (0, None, 0))(written, (new, lengths), now[:2])
        return _Search(
            ends=ends,
            lengths=lengths,
            isolated=jnp.where(written, kept, isolated),
            started=jnp.where(probing, now.started, now.started + 1),
            latest=jnp.where(kept, place, now.latest),
            probes=jnp.where(kept, _PROBES, jnp.where(probing & ~slid, now.probes - 1, 0)),
        )

    def attempt(now: _Search) -> _Search:
        start = compact(lambda: begin(now), apart=True)
        new = finish(start, jnp.where(now.started == 0, steps, _FINAL_STEPS))
        return compact(lambda: review(now, new), apart=True)

    def going(now: _Search) -> Array:
        return (now.probes > 0) | ((now.started < starts) & ~now.isolated.all())

    steps, zero = jnp.asarray(max_steps, jnp.int32), jnp.int32(0)
    shapes = jax.eval_shape(finish, z0, steps)
    ends = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), shapes)
    ends = ends._replace(
        z=jnp.broadcast_to(z0, ends.z.shape),
        residual=ends.residual + jnp.inf,
        status=ends.status + Status.NOT_FOUND.value,
    )
    first = _Search(ends, jnp.zeros_like(ends.z), jnp.zeros(count, bool), zero, zero, zero)
    last = lax.while_loop(going, attempt, first)
    return last.ends, last.isolated


def _lengths(equation: Equation, z: Array) -> Array:
    """For each variable, the change that is as large as the terms of the rows that it enters."""
    value, J, _ = sampling.linearise(equation, z)
    sizes = J.abs_times(z) + jnp.abs(value)
    return finite(1 / J.column_norms(jnp.where(sizes > 0, 1 / sizes, 0)))


def _start(equation: Equation, z0: Array, extent: Array, number: Array) -> Array:
    """A start about x0 or about zero, or anywhere between a variable's bounds."""
    way = noise.uniform(number, z0)
    way = jnp.where(number % 3 == 0, way, way**3)  # which favours the faces of the set
    spread = jnp.asarray(_SPREADS, z0.dtype)[number % len(_SPREADS)]
    z = equation.clip(jnp.where(number % 4 == 3, z0, 0)) + spread * extent * way
    z = equation.clip(2 * equation.clip(z) - z)
    lower, upper = equation.scalars[:2]
    if lower is not None and upper is not None:
        between = lower + (upper - lower) * (noise.uniform(number, z0) + 1) / 2
        z = jnp.where(jnp.isfinite(between) & (number % 2 == 0), between, z)
    K, x = equation.set, z[: equation.n]
    if equation.size == equation.n or K._contains(Polyhedron | Inequalities):
        return equation.padded(x) if equation.size > equation.n else z
    # On simplices, a feasible start and its multipliers cost next to nothing.
    x = K._retract(x, extent[: equation.n])
    return equation.join(x, jax.tree.map(finite, K._multipliers(x, equation.problem.F(x))))


class _Trial(NamedTuple):
    z: Array
    step: Step  # from the last point at which F was finite
    turns: Array
    going: Array


def _deflated(
    equation: Equation, start: Array, known: Array, filled: Array, extent: Array, wanted: Array
) -> Array:
    """Newton's method on m·Φ, where m = ∏(1 + 1/‖x − known‖²) has a pole at each known solution.

    Its step is that for Φ divided by 1 − ⟨∇log m, step⟩ (Farrell, Birkisson and Funke).
    """
    linear, size = equation.problem.linear, known.shape[1]
    plan = Plan.first(jnp.int32(0), start.dtype)

    def advance(now: _Trial) -> _Trial:
        eps = jnp.finfo(start.dtype).eps
        y = equation.prox(now.z, jnp.where(now.turns > 0, now.step.scale.steps, eps))
        value, product, _ = equation.linearise(y)
        point = Point(jnp.where(now.turns > 0, now.z, y), y, value)
        J = linear.lazy_jacobian(product, y)
        step = plan_step(equation, J, point, now.step, start, extent, plan)
        offsets, move = (y[None, :size] - known) / extent[None, :size], step.move / extent
        squares = jnp.sum(offsets**2, 1)
        slopes = -2 * jnp.sum(offsets * move[None, :size], 1) / (squares * (1 + squares))
        length = finite(1 / (1 - jnp.where(filled, slopes, 0).sum()))
        reach = _LONGEST * (1 + jnp.abs(y / extent).max()) / jnp.abs(move[:size]).max()
        move = jnp.clip(length, -reach, reach) * step.move
        z = equation.walk(step.z, move, not linear.affine, jnp.asarray(_MARGIN, start.dtype))
        sound = jnp.isfinite(value).all()
        z = jnp.where(sound, z, (now.z + now.step.z) / 2)
        going = (now.turns < _DEFLATED_STEPS) & jnp.where(sound, ~step.accurate, now.turns > 0)
        return _Trial(z, select(sound, step, now.step), now.turns + 1, going)

    first = _Trial(start, Step.blank(start), jnp.int32(0), wanted)
    end = lax.while_loop(lambda now: now.going, advance, first).step.y
    return jnp.where((jnp.abs(end) <= _FARTHEST * extent)[: equation.n].all(), finite(end), start)
