"""The one check that decides whether a point is a solution. It knows nothing of any method.

With a `tol`, the residual must be at most that. Without one, a row's violation is the part of F
that no bound absorbs, and each row must pass three tests, none of which depends on units.

1. The violation is within the tolerance of the terms in that row that move with x. Other terms,
   which are constants and multipliers, excuse only their own rounding errors. So the point solves
   exactly a problem whose rows differ from the user's by that much.
2. The violation, with the row's rounding error, is small beside the row's data. Far enough along a
   ray any row passes the first test, because its terms dwarf the constants that contradict it.
3. A row with no value and no slope got there at a finite distance, and not by underflow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.control import rarely
from jaxvi.core import sampling
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Problem, default_tolerance
from jaxvi.linear.matrix import Matrix, finite, ratio
from jaxvi.sets.base import Offer


class Start(NamedTuple):
    """The user's start, moved into the set, and F there. It shows the size of the data."""

    x: Array
    f: Array


class Verdict(NamedTuple):
    errors: Array  # each row's violation over what it is allowed; with a `tol`, the residual's
    residual: Array
    f: Array
    slack: Array  # how far each entry of f could be off without changing the verdict much
    unresolved: Array  # whether only the second test fails, so that rounding hides the answer
    rounded: Array  # z, with each entry that is negligibly far from zero or a bound put there

    @staticmethod
    def blank(problem: Problem, z: Array) -> "Verdict":
        """Values of the right types, for a loop to start from."""
        f, errors = z[: problem.layout.size], z if problem.relative else z[:1]
        return Verdict(errors, z[0], f, f, jnp.bool_(False), z)

    @property
    def solved(self) -> Array:
        return (self.errors <= 1).all()


def rounding(dtype: jnp.dtype) -> float:
    """The share of a row's terms that rounding may leave. float64 has room for long sums."""
    return 1e-12 if dtype == jnp.float64 else 5e-7


def check(problem: Problem, z: Array, start: Start) -> Verdict:
    """Judge z, which holds x and then the multipliers of the set's smooth constraints."""
    lifted, tol = Lifted(problem), problem.tol
    x, multipliers = lifted.split(z)
    if not problem.relative:
        f = problem.F(x)
        residual = problem.residual(x, f, multipliers)
        return Verdict(ratio(residual, tol)[None], residual, f, tol + 0 * x, jnp.bool_(False), z)

    value, J, f = sampling.linearise(lifted, z)
    eps, dual = jnp.finfo(z.dtype).eps, lifted.scalars.dual
    terms = lifted.block_max(J.abs_times(z))
    moving = terms if dual is None else lifted.block_max(J.abs_times(jnp.where(dual, 0, z)))
    forces = lifted.block_max(jnp.abs(value))
    allowed = finite(tol * moving + rounding(z.dtype) * terms + rounding(z.dtype) * forces)
    violation = _violation(lifted, z, value, allowed, start)
    if not problem.linear.affine:
        allowed = sampling.with_noise(lifted, z, start.x, violation, allowed, terms)
    first = violation <= allowed

    data = lifted.block_max(_data(lifted, J, z, value, terms, start))
    sizes = terms + forces
    # These rows fix their variables: they hold, no bound absorbs them, and they have data.
    fixing = first & (violation > -allowed) & (data > 0) & (sizes > tol**0.5 * data)
    weights = jnp.where(fixing, 1 / sizes, 0)

    def limit(data: Array) -> Array:
        return jnp.minimum(allowed, tol**0.5 * data - eps * terms)

    def look_closer(_: object) -> tuple[Array, Array]:
        """A row with little data of its own borrows from the rows that fix its variables."""
        influence = J.T.abs_times(weights)
        shares = J.T.abs_times(weights * jnp.minimum(data * weights, 1))
        borrowed = J.abs_times(jnp.where(influence > 0, shares / influence, 1) * z)
        return limit(data + lifted.block_max(borrowed)), _rounded(lifted, z, influence, start)

    # Without a stored Jacobian, each of those products costs a dozen derivatives of F.
    doubt = ~(violation <= limit(data)).all()
    most, rounded = look_closer(None) if J.stored else rarely(doubt, look_closer, (limit(data), z))

    errors = jnp.where(violation <= jnp.minimum(most, 0), 0, violation / jnp.maximum(most, 0))
    errors = jnp.where(errors > 0, errors, jnp.where(violation <= most, 0, jnp.inf))
    if not problem.linear.affine:
        flat = (f == 0) & (moving[: lifted.n] < jnp.finfo(z.dtype).tiny / eps**2) & (start.f != 0)
        flat &= value[: lifted.n] == 0
        faded = lifted.padded(sampling.underflowed(problem.F, x, start.x, flat))
        errors, first = jnp.where(faded, jnp.inf, errors), first & ~faded
    residual = problem.residual(x, f, multipliers)
    errors = jnp.where(residual < jnp.inf, errors, jnp.inf)
    return Verdict(errors, residual, f, allowed[: lifted.n], first.all(), rounded)


def _violation(lifted: Lifted, z: Array, value: Array, allowed: Array, start: Start) -> Array:
    """How far each row is from the values that the set can balance at z. Negative is inside."""
    lower, upper, weight, coupled, _ = lifted.scalars
    finfo, tol = jnp.finfo(z.dtype), default_tolerance(z.dtype)
    least = most = jnp.zeros_like(z)
    if weight is not None:
        least, most = jnp.where(z < 0, weight, -weight), jnp.where(z > 0, -weight, weight)
    near, outside = tol * jnp.abs(z), False
    if lower is not None:
        most, outside = jnp.where(z - lower <= near, jnp.inf, most), lower - z > near
    if upper is not None:
        least, outside = jnp.where(upper - z <= near, -jnp.inf, least), outside | (z - upper > near)
    violation = jnp.where(outside, jnp.inf, jnp.maximum(least - value, value - most))
    if coupled is None:
        return violation

    # A cone, ball or group takes a projected step, so long that the allowed force would move it by
    # the tolerance. A set with only a linear minimiser goes all the way to a vertex.
    size = lifted.block_max(jnp.abs(z) + 4 * finfo.eps / tol * jnp.abs(lifted.padded(start.x)))
    steps = tol * jnp.maximum(size, finfo.tiny**0.25) / allowed
    steps = jnp.where(steps < jnp.inf, steps, 1)
    if Offer.PROX not in lifted.core._offers:
        move = lifted.on_x(lifted.core._minimize_linear, value) - z
        return jnp.broadcast_to(
            ratio(jnp.abs(value @ move), jnp.abs(move).sum() + size[0]), z.shape
        )
    move = lifted.block_max(jnp.abs(z - lifted.prox(z - steps * value, steps)))
    return jnp.where(coupled, jnp.maximum(move - 4 * finfo.eps * size, 0) / steps, violation)


def _data(lifted: Lifted, J: Matrix, z: Array, value: Array, terms: Array, start: Start) -> Array:
    """What each row holds however large z is: its constant, or its terms at the start."""
    if lifted.problem.linear.affine:
        origin = jnp.zeros_like(start.x)
        return jnp.abs(lifted.join(lifted.problem.F(origin), lifted.constraints(origin)))
    first = finite(lifted.join(start.f, lifted.constraints(start.x)))
    constant = jnp.abs(value - J @ z)
    constant = jnp.where(constant > rounding(z.dtype) * terms, constant, 0)
    return jnp.abs(first) + J.abs_times(lifted.padded(start.x)) + constant


def _rounded(lifted: Lifted, z: Array, influence: Array, start: Start) -> Array:
    """Nothing is small beside zero, so a row of vanishing terms passes only once they are zero."""
    tol, target = default_tolerance(z.dtype), lifted.clip(jnp.zeros_like(z))
    for bound in lifted.scalars[:2]:
        if bound is not None:
            target = jnp.where(jnp.abs(z - bound) < jnp.abs(z - target), bound, target)
    distance, influence = lifted.block_max(jnp.abs(z - target)), lifted.block_max(influence)
    scale = lifted.block_max(jnp.abs(lifted.padded(start.x))) / tol**0.5 + jnp.abs(z).max()
    negligible = jnp.where(influence > 0, distance * influence, ratio(distance, scale)) <= tol
    return jnp.where(negligible, target, z)
