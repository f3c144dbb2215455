"""Lemke's method, for affine problems on polyhedral sets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.batching import Pace
from jaxvi._jax.control import is_affine
from jaxvi._jax.platform import one_at_a_time
from jaxvi._jax.pytree import pytree, select
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Problem, Solver, State, runaway
from jaxvi.core.status import RUNNING, Status
from jaxvi.linear import dense, noise
from jaxvi.linear.matrix import reciprocal
from jaxvi.numerics import pivoting
from jaxvi.numerics.pivoting import End, Homotopy
from jaxvi.sets.base import Offer
from jaxvi.solvers import common

_PATHS = 40


class Memory(NamedTuple):
    """The scaled problem in x and the multipliers, whose variables times `units` are the user's."""

    scaled: Homotopy
    units: Array
    paths: Array
    solutions: Array  # how many of the paths ended at one


@pytree
class Lemke(Solver):
    """Complementary pivoting, for an affine F on a box, a simplex or a polyhedron.

    Its path leads to an exact solution if F is monotone and a solution exists, if the set is
    bounded, if the Jacobian is a P-matrix on a box, and for a bimatrix game, where it takes Lemke
    and Howson's start. A lexicographic rule prevents cycling on degenerate problems.

    A step follows one whole path of pivots. If a path ends on a ray or is very long, the next step
    takes another start and covering vector. The matrices are dense, and a path takes about as many
    pivots as there are unknowns, so use the default solver above a few hundred.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> M = jnp.array([[0.0, 0, 1, 3], [0, 0, 2, 1], [3, 1, 0, 0], [1, 2, 0, 0]])
    >>> vi.solve(lambda z: M @ z - 1, vi.sets.NonNegative(), jnp.zeros(4), vi.Lemke()).x.round(6)
    Array([0.2, 0.4, 0.4, 0.2], dtype=float64)
    """

    needs = Offer.POLYHEDRON
    default_steps = _PATHS
    linearises = True

    def pace(self, problem: Problem) -> Pace:
        return Pace.ALONE

    def init(self, problem: Problem, x0: Array) -> State:
        if not is_affine(problem.F, x0):
            raise ValueError(
                "Lemke needs an affine F, such as M @ x + q, but the Jacobian of this F is "
                "computed from x. Leave solver=None, or write F with sums and constant factors."
            )
        lifted = Lifted(problem)
        origin = jnp.zeros(lifted.size, x0.dtype)
        q, slope = jax.linearize(lambda z: lifted.mapping(z, problem.F(z[: lifted.n])), origin)
        M = jax.vmap(slope, out_axes=1)(jnp.eye(lifted.size, dtype=x0.dtype))
        rows, units = _equilibrate(M)
        lower, upper = lifted.scalars[:2]
        lower = origin + (-jnp.inf if lower is None else lower)
        upper = origin + (jnp.inf if upper is None else upper)
        z = jnp.clip(lifted.start(x0), lower, upper)
        M, q = rows[:, None] * M * units[None], rows * q
        scaled = Homotopy(M, q, lower / units, upper / units, z / units, origin + 1)
        x, multipliers = lifted.split(z)
        memory = Memory(scaled, units, jnp.int32(0), jnp.int32(0))
        return problem.start(x, memory=memory, multipliers=multipliers)

    def advance(self, problem: Problem, state: State) -> State:
        lifted, (scaled, units, paths, solutions) = Lifted(problem), state.memory
        most_pivots = (100 + 10 * lifted.size) * (1 + paths)
        bounded = isinstance(lifted.scalars.lower, float)  # as in `NonNegative`
        z, end = pivoting.follow(*_path(scaled, lifted.n, paths, bounded), most_pivots)
        z = _refine(scaled, z)
        x, multipliers = lifted.split(z * units)
        f = problem.F(x)
        solutions += (end == End.SOLUTION.value).astype(jnp.int32)
        # A solution that misses the tolerance is spoilt by rounding. Another may be more accurate.
        floor = 100 * jnp.finfo(z.dtype).eps * (jnp.abs(scaled.M) @ jnp.abs(z)).max()
        rounding = (solutions >= 3) & (end == End.SOLUTION.value) & (_residual(scaled, z) <= floor)
        verdict = common.give_up(problem, rounding | (paths + 1 >= _PATHS), rounding)
        due = end == End.SOLUTION.value
        if not problem.relative:
            due = (problem.residual(x, f, multipliers) <= problem.tol) & (problem.tol > 0)
        verdict = jnp.where(due & (verdict == RUNNING), Status.CONVERGED.value, verdict)
        old: Any = state.x, state.f, state.multipliers
        sound = (jnp.abs(z * units) < runaway(z.dtype)).all() & jnp.isfinite(f).all()
        x, f, multipliers = select(sound, (x, f, multipliers), old)
        memory = Memory(scaled, units, paths + 1, solutions)
        return State(x, f, state.evaluations + 1, memory, multipliers, verdict)


def _equilibrate(M: Array) -> tuple[Array, Array]:
    """Ruiz's factors for rows and columns, as powers of two so that scaling rounds nothing."""

    def improve(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        A = jnp.abs(M) * factors[0][:, None] * factors[1][None]
        rows, columns = (jnp.sqrt(reciprocal(A.max(axis))) for axis in (1, 0))
        return factors[0] * rows, factors[1] * columns

    factors = jnp.stack(lax.fori_loop(0, 10, improve, (jnp.ones_like(M[0]),) * 2))
    rows, columns = jnp.ldexp(jnp.ones_like(factors), jnp.frexp(factors)[1] - 1)
    return rows, columns


def _residual(scaled: Homotopy, z: Array) -> Array:
    M, q, lower, upper = scaled[:4]
    return jnp.abs(jnp.clip(M @ z + q, z - upper, z - lower)).max()


def _refine(scaled: Homotopy, z: Array) -> Array:
    """Iterative refinement on the equations as given, since a path may have combined them."""
    M, q, lower, upper = scaled[:4]
    inside = (z > lower) & (z < upper)
    refined = jnp.clip(z - dense.solve(M, jnp.where(inside, M @ z + q, 0), inside), lower, upper)
    return jnp.where(_residual(scaled, refined) < _residual(scaled, z), refined, z)


def _path(scaled: Homotopy, n: int, number: Array, bounded: bool) -> tuple[Homotopy, pivoting.Ray]:
    """The path of this number, for a problem whose variables after the first n are multipliers.

    The first starts at the user's point, and carries the guarantees. The others start at the bounds
    and at random, two at a time. Odd ones first solve the equations for the free variables,
    unless all are known to be `bounded`.
    """
    M, q, lower, upper, start, _ = scaled
    size, eps = len(q), jnp.finfo(q.dtype).eps
    corner = jnp.where(lower > -jnp.inf, lower, jnp.where(upper < jnp.inf, upper, 0))
    free = (lower == -jnp.inf) & (upper == jnp.inf)
    eliminates = (number % 2 == 1) & free.any()
    if not bounded:
        M, q = lax.cond(eliminates, _eliminate, lambda M, q, _: (M, q), M, q, free)

    reach = jnp.abs(M @ corner + q).max() * 10 ** noise.uniform(number, q[:1])[0]
    scattered = jnp.clip(corner + reach * noise.uniform(number + _PATHS, q), lower, upper)
    start = jnp.where(number == 0, start, jnp.where((number + 1) % 4 < 2, scattered, corner))
    # With little weight on its constraints, a path keeps close to the set, and cannot run off.
    constraints = (jnp.arange(size) >= n) | (eliminates & free)
    covering = jnp.where(number < 2, 1, 10 ** noise.uniform(number + 2 * _PATHS, q))
    covering *= jnp.where(constraints, eps**0.3, 1)
    general = Homotopy(M, q, lower, upper, start, covering)

    at_bounds = scaled._replace(start=corner)
    game = pivoting.is_bimatrix(M, M @ corner + q) & (~free & (upper == jnp.inf)).all()
    return select(
        game,
        pivoting.lemke_howson_ray(at_bounds, number % size),
        (general, pivoting.lemke_ray(general, number)),
    )


def _eliminate(M: Array, q: Array, free: Array) -> tuple[Array, Array]:
    """Combine the equations so that their block of M is the identity, as far as its rank allows.

    The order and the signs of equations are arbitrary, but a path depends on them. Those beyond
    the rank are constraints, and are rotated so that each opposes its multiplier's column.
    """
    svd = one_at_a_time(lambda A: jnp.linalg.svd(A))
    both, identity = free[:, None] & free[None], jnp.eye(len(q), dtype=q.dtype)
    left, values, right = svd(jnp.where(both, M, identity))
    null = values <= len(q) * jnp.finfo(q.dtype).eps * values[0]
    coupling = jnp.where(null[:, None] & null[None], -right @ (M @ M).T @ left, identity)
    outer, _, inner = svd(coupling)
    combination = right.T @ outer @ inner @ (left.T / jnp.where(null, 1, values)[:, None])
    combination = jnp.where(both, combination, identity)
    return combination @ M, combination @ q
