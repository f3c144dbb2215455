"""Evidence that a problem has no solution, which is checked before a status claims it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.control import is_affine
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Problem, Start
from jaxvi.core.status import Status
from jaxvi.linear import krylov
from jaxvi.linear.matrix import Matrix, Operator, reciprocal
from jaxvi.linear.solver import SMALL, LinearSolver
from jaxvi.sets import Ball, Inequalities, Polyhedron, Simplex
from jaxvi.sets.base import Scalars

_SCALINGS = 8
_MOST_STEPS = 2000
# A point has run off if it is this many times farther out than the start.
_FAR = 1e4


def explain(problem: Problem, status: Array, wanted: Array) -> Array:
    """`status`, or if `wanted` and the problem's affine rows contradict each other, the cause.

    If the constraints do that by themselves the set is empty. If it takes the rows of an affine F
    too, then no point of the set balances F, and a monotone F drives x along a ray.
    """
    lifted, like = Lifted(problem), jnp.zeros(problem.layout.size, problem.layout.dtype)
    K, dual = problem.set, lifted.scalars.dual
    subsets = {}

    def constraints(x: Array) -> tuple[Array, Array]:
        # A `stop_gradient` in a constraint holds for its first derivative, which this uses up.
        return jax.vjp(lifted.constraints, x)[0]

    if isinstance(K, Simplex | Ball):
        return status  # on a bounded set there is always a solution
    if problem.linear.affine:
        subsets = {Status.EMPTY_SET: dual, Status.UNBOUNDED: np.ones(lifted.size, bool)}
    elif K._contains(Polyhedron | Inequalities):
        kept = (
            is_affine(lambda x: constraints(x)[0], like),
            is_affine(lambda x: constraints(x)[1], like),
        )
        subsets = {Status.EMPTY_SET: np.repeat([False, *kept], [lifted.n, lifted.m, lifted.p])}
    subsets = {cause: rows for cause, rows in subsets.items() if rows is not None and rows.any()}
    if not subsets:
        return status

    def mapping(z: Array) -> Array:
        if problem.linear.affine:
            return lifted.evaluate(z)[0]
        return lifted.join(like, constraints(z[: lifted.n]))

    rows = np.stack(list(subsets.values()))
    found = _contradicted(mapping, lifted.scalars, rows, lifted.padded(like), wanted)
    return jnp.append(jnp.array(list(subsets), jnp.int32), status)[found]


def runs_off(lifted: Lifted, z: Array, f: Array, start: Start) -> Array:
    """Whether F drives x on where nothing holds it, far from the start, and is monotone on the way.

    By Minty's lemma, each solution of a monotone problem has ⟨F(x), x − solution⟩ ≥ 0. So none lies
    near the start. Affine problems on polyhedra are left to `explain`, which has proof.
    """
    if lifted.problem.linear.affine and lifted.scalars.coupled is None:
        return jnp.bool_(False)
    way = z[: lifted.n] - start.x
    ahead = lifted.clip(z + lifted.padded(_FAR * way)) - z
    way = jnp.where(jnp.abs(ahead[: lifted.n]) > _FAR / 2 * jnp.abs(way), way, 0)
    far = jnp.abs(way).max() > _FAR * jnp.abs(start.x).max()
    drive, unopposed = f @ way, lifted.mapping(z, f)[: lifted.n] @ way
    return far & (drive < 0) & (unopposed < drive / 2) & (drive >= 2 * (start.f @ way))


def _contradicted(
    mapping: Operator, scalars: Scalars, subsets: np.ndarray, like: Array, wanted: Array
) -> Array:
    """The first of these `subsets` of an affine mapping's rows that no z can satisfy.

    A row must be at least zero if its variable has no upper bound, at most zero if that has no
    lower bound, and z must lie within its bounds. It is `len(subsets)` if none is found, or if
    none is `wanted`.
    """
    lower, upper, weight, coupled, _ = scalars
    lower, upper = (
        like + (-jnp.inf if lower is None else lower),
        like + (jnp.inf if upper is None else upper),
    )
    reach = 0 if weight is None else weight
    least = jnp.where(upper == jnp.inf, -reach, -jnp.inf + like)
    most = jnp.where(lower == -jnp.inf, reach, jnp.inf + like)
    subsets = subsets if coupled is None else subsets & ~coupled[None]

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        constant, product = jax.linearize(mapping, like)
        small = len(like) <= SMALL
        A = LinearSolver().store(product, like) if small else krylov.MatrixFree(product, like)
        kept = jnp.asarray(subsets)[carry[0]] & ((least > -jnp.inf) | (most < jnp.inf))
        found = _farkas(A, kept, (least - constant, most - constant), (lower, upper))
        number = jnp.where(found, carry[0], carry[0] + 1)
        return number, ~found & (number < len(subsets))

    first = jnp.where(wanted, jnp.int32(0), jnp.int32(len(subsets)))
    return lax.while_loop(lambda carry: carry[1], attempt, (first, wanted))[0]


class _Descent(NamedTuple):
    y: Array
    direction: Array
    gradient: Array
    steps: Array
    proved: Array
    going: Array


def _farkas(
    A: Matrix, kept: Array, sides: tuple[Array, Array], bounds: tuple[Array, Array]
) -> Array:
    """Whether no z within its `bounds` has the `kept` rows of Az between their `sides`.

    Conjugate gradients minimise the scaled violation. Violations that remain while their gradient
    vanishes are Farkas's certificate: weights under which the conditions add up to 0 ≤ −1.
    """
    eps, ones = jnp.finfo(sides[0].dtype).eps, jnp.ones_like(sides[0])
    data = sum(jnp.where(jnp.isfinite(side), jnp.abs(side), 0) for side in sides)

    def balance(count: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        # The sides give the rows their first scales, which have the right units.
        rows = jnp.where(count == 0, data, A.row_norms(scales[1]))
        rows = jnp.where(kept, reciprocal(rows), 0)
        return rows, reciprocal(A.column_norms(rows))

    rows, columns = lax.fori_loop(jnp.int32(0), jnp.int32(_SCALINGS), balance, (ones, ones))
    S = A.scaled(rows, columns)
    low, high = (
        jnp.stack([jnp.where(kept, rows * side, absent), bound / columns])
        for side, bound, absent in zip(sides, bounds, (-jnp.inf, jnp.inf), strict=True)
    )
    both: Callable[[Array], Array] = lambda y: jnp.stack([S @ y, y])  # noqa: E731

    def step(s: _Descent) -> _Descent:
        values = both(s.y)
        nearest = jnp.clip(values, low, high)
        violation = values - nearest
        gradient = S.T @ violation[0] + violation[1]
        # Polak and Ribière's direction, and the step that is exact if no other row comes into play.
        turn = gradient @ (gradient - s.gradient) / (s.gradient @ s.gradient)
        direction = jnp.where(turn > 0, turn, 0) * s.direction - gradient
        bend = jnp.sum(jnp.where(violation != 0, both(direction), 0) ** 2)
        y = s.y - direction * (gradient @ direction) / bend
        excess, size = (
            jnp.abs(violation).max(),
            jnp.where(violation != 0, jnp.abs(nearest), 0).max(),
        )
        left = excess > eps**0.4 * (size + jnp.abs(s.y).max())
        proved = left & (jnp.abs(gradient).max() <= eps**0.6 * excess)
        going = left & ~proved & (s.steps < _MOST_STEPS)
        return _Descent(y, direction, gradient, s.steps + 1, proved, going)

    start = _Descent(0 * ones, 0 * ones, ones, jnp.int32(0), jnp.bool_(False), jnp.bool_(True))
    return lax.while_loop(lambda s: s.going, step, start).proved
