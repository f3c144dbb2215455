"""Which entries of a solution are held at a bound or a kink, judged in any units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.control import rarely
from jaxvi.core.kkt import Lifted
from jaxvi.linear.matrix import Matrix, finite, put, ratio, take
from jaxvi.sets.base import Scalars

_MOST_ROUNDS = 16
# Redundant contacts turn an error in the rows into one about this much larger in the forces.
_APEX = 256


class Pins(NamedTuple):
    low: Array
    high: Array
    kink: Array

    @property
    def any(self) -> Array:
        return self.low | self.high | self.kink


class Face(NamedTuple):
    """What holds a solution. Of the entries that a projection couples, a pinned one is at zero."""

    pins: Pins
    value: Array  # the lifted mapping
    steps: Array  # for that projection
    loose: Array  # the coupled entries that move as if there were no set

    @staticmethod
    def open(z: Array) -> "Face":
        none = jnp.zeros(z.shape, bool)
        return Face(Pins(none, none, none), jnp.zeros_like(z), jnp.ones_like(z), none)


def face(lifted: Lifted, z: Array, solved: Array) -> Face:
    """The face of the set on which the solution z lies."""
    value, product, _ = lifted.linearise(z)
    J = lifted.problem.linear.lazy_jacobian(product, z)
    sizes, found = J.abs_times(z) + jnp.abs(value), Face.open(z)._replace(value=value)
    if any(part is not None for part in lifted.scalars[:3]):
        found = found._replace(pins=_pins(lifted.scalars, J, z, jnp.where(solved, value, 1), sizes))
    if lifted.scalars.coupled is None:
        return found

    # The projection must see both z and the mapping, so neither may round the other away. A block
    # near zero takes the length that would change the rows as much as they are large.
    eps, reach, sizes = (
        jnp.finfo(z.dtype).eps,
        lifted.block_max(jnp.abs(z)),
        lifted.block_max(sizes),
    )
    lengths = finite(1 / lifted.block_max(J.column_norms(jnp.where(sizes > 0, 1 / sizes, 0))))
    steps = jnp.where(reach > eps**0.5 * lengths, reach, lengths) / sizes
    found = found._replace(steps=jnp.where(jnp.isfinite(steps) & (steps > 0), steps, 1))
    if not lifted.core._cones():
        return found
    # A cone with no force on it is free, as a bound with none is. One that has a force, and is no
    # farther from its apex than the solution's own errors explain, is held there.
    left = ratio(
        jnp.abs(z - lifted.prox(z - found.steps * value, found.steps)), found.steps * sizes
    )
    error = left.max(where=lifted.scalars.coupled, initial=0)
    idle = lifted.block_max(jnp.abs(value)) <= eps**0.6 * sizes
    apex = ~idle & (reach <= jnp.minimum(_APEX * error, eps**0.4) * lengths)
    loose, kink = found.loose, found.pins.kink
    for entries, slope in lifted.core._cones():
        loose = put(loose, entries, take(idle, entries) & (slope > 0)[:, None])
        kink = put(kink, entries, take(apex, entries))
    return found._replace(pins=found.pins._replace(kink=kink), loose=loose)


def _backward_errors(
    scalars: Scalars, z: Array, value: Array, sizes: Array, magnitudes: Array
) -> Array:
    """For each entry, the least relative change in its row or its variable that satisfies it."""
    lower, upper, weight, *_ = scalars
    error = ratio(value, sizes)
    if weight is not None:
        ends = ratio(value - weight, sizes), ratio(value + weight, sizes)
        error = jnp.clip(ratio(z, magnitudes), *ends)
    if lower is not None:
        error = jnp.minimum(error, ratio(z - lower, magnitudes))
    if upper is not None:
        error = jnp.maximum(error, ratio(z - upper, magnitudes))
    return jnp.abs(error)


def _pins(scalars: Scalars, J: Matrix, z: Array, value: Array, sizes: Array) -> Pins:
    """The pins at z, where the lifted mapping has this `value`, Jacobian and sizes of rows.

    An entry is pinned if the force on it, beside its row's size, exceeds its distance from the
    bound, beside its own scale. Where both are zero it is tied: see `_idle`.
    """
    lower, upper, weight, coupled, dual = scalars
    eps, size = jnp.finfo(z.dtype).eps, jnp.abs(z)
    errors = _backward_errors(scalars, z, value, sizes, size)
    sound, rows = errors < eps**0.25, jnp.where(sizes > 0, 1 / sizes, 0)

    def scales(among: Array) -> Array:
        """For each variable, its size, or else the least change that matters to these rows."""
        lengths = J.column_norms(jnp.where(among, rows, 0))
        return jnp.maximum(size, jnp.where(lengths > 0, 1 / lengths, 0))

    columns = scales(sound)

    # A row that adds up only errors, such as x ≥ 0 where x is 1e-17, is far from satisfied beside
    # its own size. Rows with real terms give its variables their scales, and those give it a size.
    empty = _backward_errors(scalars, z, value, sizes, columns) >= eps**0.25
    noise = jnp.where(size * J.T.abs_times(jnp.where(empty, rows, 0)) > 0.01, size, 0)
    real = sound & (J.abs_times(noise) < sizes / 2)
    sizes = jnp.where(sound, sizes, J.abs_times(scales(real)) + jnp.abs(value))
    rows = jnp.where(sizes > 0, 1 / sizes, 0)
    # A force no greater than the solution's own errors counts as none.
    level = 4 * eps + 4 * errors.max(where=errors < 3e-8 + 4 * eps, initial=0)
    level = jnp.where(sound, level, 64 * level)

    # For each kind of pin: the distance from it, the force onto it, and the way off it.
    never = jnp.inf + size, 0 * size, 1.0
    kinds = [
        never if lower is None else (z - lower, value, 1.0),
        never if upper is None else (upper - z, -value, -1.0),
        never
        if weight is None
        else (jnp.where(weight > 0, size, jnp.inf), weight - jnp.abs(value), -jnp.sign(value)),
    ]
    pins, ties, away = [], [], jnp.zeros_like(z)
    for distance, force, way in kinds:
        distance, force = ratio(distance, columns), force * rows
        pins.append(force > jnp.maximum(distance, level))
        ties.append((force <= level) & (distance <= level))
        away = jnp.where(ties[-1], way, away)
    if lower is not None and upper is not None:
        pins[0] |= (lower == upper) & ~pins[1]
    held = Pins(*pins).any
    away = jnp.where(held, 0, away)
    held = held if coupled is None else held | coupled

    def resolve(_: Array) -> Array:
        return _idle(J, held, away, jnp.where(columns > 0, columns, 1))

    idle = rarely((away != 0).any(), resolve, jnp.zeros(z.shape, bool))
    low, high, kink = (pin | (tie & idle) for pin, tie in zip(pins, ties, strict=True))
    found = Pins(low, high & ~low, kink)
    return found if dual is None else _released(scalars, J, z, value, found)


def _released(scalars: Scalars, J: Matrix, z: Array, value: Array, pins: Pins) -> Pins:
    """The pins, with one variable set free for each active constraint that has none.

    Such a constraint, like a budget of zero, has a range of multipliers. At the end of that range
    the force on one of its variables vanishes, and that variable takes up a change in the
    constraint. If the multiplier reaches zero first, the constraint is not needed.
    """
    lower, upper, _, _, dual = scalars
    assert dual is not None
    lower = -jnp.inf if lower is None else lower
    movable = ~dual & (lower < (jnp.inf if upper is None else upper))

    def release(carry: tuple[Pins, Array]) -> tuple[Pins, Array]:
        pins, ones = carry[0], jnp.ones_like(z)
        stranded = dual & ~pins.any & (J.abs_times(jnp.where(pins.any, 0, ones)) == 0)
        slopes = J.T.abs_times(jnp.where(stranded, ones, 0))
        room = jnp.where(movable & (pins.low | pins.high), jnp.abs(value) / slopes, jnp.inf)
        room = jnp.where(stranded, z - lower, jnp.where(slopes > 0, room, jnp.inf))
        going = room.min() < jnp.inf
        chosen = (room == room.min()) & going
        chosen &= jnp.cumsum(chosen.astype(jnp.int32)) == 1
        low = jnp.where(chosen, stranded, pins.low)
        return Pins(low, pins.high & ~chosen, pins.kink), going

    return lax.while_loop(lambda carry: carry[1], release, (pins, jnp.bool_(True)))[0]


def _idle(J: Matrix, held: Array, away: Array, columns: Array) -> Array:
    """The tied entries on which some other solution has a force, so that none can move them.

    Where solutions are many, a vertex of their set has ties that its interior lacks. A tied entry
    must stay free if another solution moves it off its bound, and must be pinned if another presses
    on it, or else the linear system of the derivative asks too much or too little. Any other tie is
    a true kink, and stays free.

    The directions to other solutions solve a homogeneous complementarity problem. This follows its
    central path: each tie has a stiffness t², force over distance, which grows without bound for
    the pressed entries alone. `away` is ±1 at the ties, and points off the bound.
    """
    shift = jnp.finfo(away.dtype).eps ** 0.6
    tied, large = away != 0, shift**-0.25

    def invert(norms: Array, fallback: Array | float) -> Array:
        return jnp.where(held, 0, jnp.where(norms > 0, 1 / norms, fallback))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        t, columns, count, _ = carry
        rows = invert(J.row_norms(columns), 1.0)
        columns = invert(J.column_norms(rows), columns)
        H = J.scaled(rows, columns, jnp.where(held, 1, shift + t**2))
        # The linearised path has distance·t + force/t = 2.
        distance = away * t * H.solve(2 * away * t)
        factor = jnp.sqrt(jnp.clip(2 - distance, 0.05, 2) / jnp.clip(distance, 0.05, 2))
        new = jnp.where(tied, jnp.clip(t * factor, large**-2, large**2), 0)
        return new, columns, count + 1, (jnp.abs(new - t) > 0.2 * t).any()

    start = jnp.abs(away), jnp.where(held, 0, columns), jnp.int32(0), jnp.bool_(True)
    return lax.while_loop(lambda c: c[3] & (c[2] < _MOST_ROUNDS), improve, start)[0] > large
