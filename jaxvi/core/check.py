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
import numpy as np
from jax import Array

from jaxvi._jax.control import rarely
from jaxvi.core import data, sampling
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Problem, Start, default_tolerance, rounding
from jaxvi.linear.matrix import finite, ratio
from jaxvi.sets.base import Offer

# The share of a row's data that the second test resolves. A smaller one would refuse the solutions
# of ordinary badly conditioned problems, whose terms are thousands of times their data.
_RESOLUTION = {np.dtype("float64"): 1e-4, np.dtype("float32"): 2e-3}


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
        return Verdict(errors, jnp.full((), jnp.inf, z.dtype), f, f, jnp.bool_(False), z)

    @property
    def solved(self) -> Array:
        return (self.errors <= 1).all()


def check(problem: Problem, z: Array, start: Start) -> Verdict:
    """Judge z, which holds x and then the multipliers of the set's smooth constraints."""
    lifted, tol = Lifted(problem), problem.tol
    x, multipliers = lifted.split(z)
    if not problem.relative:
        f = problem.F(x)
        residual = problem.residual(x, f, multipliers)
        return Verdict(ratio(residual, tol)[None], residual, f, tol + 0 * x, jnp.bool_(False), z)

    value, J, f = sampling.linearise(lifted, z)
    dual, level = lifted.scalars.dual, rounding(z.dtype)
    terms = lifted.block_max(J.abs_times(z))
    moving = terms if dual is None else lifted.block_max(J.abs_times(jnp.where(dual, 0, z)))
    allowed = finite(tol * moving + level * terms + level * lifted.block_max(jnp.abs(value)))
    violation = _violation(lifted, z, value, allowed, start)
    faded = jnp.zeros(z.shape, bool)
    if not problem.linear.affine:
        allowed = sampling.with_noise(lifted, z, start.x, violation, allowed, terms)
        flat = (value == 0) & (moving < jnp.finfo(z.dtype).tiny ** 0.6)
        faded = lifted.padded(sampling.underflowed(problem.F, x, start, flat[: lifted.n]))
    first = (violation <= allowed) & ~faded

    rows = data.Rows(lifted, J, z, value, terms, first, start)
    blur = jnp.finfo(z.dtype).eps * terms

    def limit(sizes: Array) -> Array:
        return jnp.minimum(allowed, _RESOLUTION[z.dtype] * sizes - blur)

    def look_closer(_: object) -> tuple[Array, Array]:
        sizes, noise, rounded = rows.borrowed()
        return jnp.where(terms == 0, jnp.maximum(noise, allowed), limit(sizes)), rounded

    # Without a stored Jacobian, each product with it costs a dozen derivatives of F.
    most = limit(rows.own)
    doubt = ~(violation <= most).all()
    most, rounded = look_closer(None) if J.stored else rarely(doubt, look_closer, (most, z))

    residual = problem.residual(x, f, multipliers)
    passes = (violation <= most) & ~faded & (residual < jnp.inf)
    errors = jnp.maximum(violation, 0) / jnp.maximum(most, 0)
    errors = jnp.where(errors > 0, errors, 0)
    errors = jnp.where(passes | (errors > 1), errors, jnp.inf)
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
