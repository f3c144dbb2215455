"""One Newton step: its scaling, its direction, and what judges the trials along it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi.core.problem import default_tolerance
from jaxvi.linear.matrix import Matrix, finite, ratio
from jaxvi.solvers.newton.equation import Equation, Point, Scale
from jaxvi.solvers.newton.strategy import Plan

# The scaling goes by the variables' recent magnitudes. They fade by this factor at each step, and
# stay within the second of the present ones, so that one wild step does not distort it for long.
_FADING, _MOST_EXCESS = 0.6, 1e3
# A step longer than this many times its point must lower the merit, which may be flat far out.
_LONG = 2
_SHORT = 0.03  # a step below this share of its point is not sliding down a valley
_ARMIJO = 1e-4


class Step(NamedTuple):
    z: Array
    y: Array  # what z stands for
    move: Array
    scale: Scale
    magnitudes: Array
    smoothing: Array
    shift: Array
    merit: Array  # of the sharp equation
    bar: Array  # the merit of the smoothed and shifted equation that a trial must get below
    nearness: Array  # the merit over the norm of the scaled point
    curvature: Array  # of the scaled and shifted mapping along the move
    accurate: Array  # whether the move shows that no better point is to be had
    settled: Array  # whether the multipliers meet `tol` too, and the move is short

    @staticmethod
    def blank(z: Array) -> "Step":
        """Rows of no scale let a variable at zero take its own from the rows that are not zero."""
        zeros, zero = jnp.zeros_like(z), jnp.zeros((), z.dtype)
        no, scale = jnp.bool_(False), Scale(zeros, jnp.ones_like(z))
        numbers = dict.fromkeys(
            ("smoothing", "shift", "merit", "bar", "nearness", "curvature"), zero
        )
        return Step(z, z, zeros, scale, zeros, **numbers, accurate=no, settled=no)

    def reached(self, equation: Equation, trial: Point) -> Array:
        """The merit of a trial, in the equation that this step was made for."""
        pull = self.shift * (trial.y - self.y) * (1 / self.scale.steps)
        pulled = trial._replace(value=trial.value + pull)
        return jnp.linalg.norm(equation.smooth(pulled, self.scale, self.smoothing)[0])

    def accepts(self, reached: Array, length: Array) -> Array:
        return reached <= (1 - _ARMIJO * length) * self.bar

    def gain(self, equation: Equation, trial: Point) -> Array:
        return ratio(jnp.linalg.norm(equation.sharp(trial, self.scale)), self.merit)


def is_far(y: Array, extent: Array) -> Array:
    """Whether y has outgrown the start's `extent` by a third of the precision's digits."""
    return ((jnp.abs(y) * jnp.finfo(y.dtype).eps ** (1 / 3) > extent) & (extent > 0)).any()


def plan_step(
    equation: Equation, J: Matrix, point: Point, old: Step, origin: Array, extent: Array, plan: Plan
) -> Step:
    """The step from a point. `extent` is a length for each variable, or zeros at the start."""
    eps, tol = jnp.finfo(extent.dtype).eps, default_tolerance(extent.dtype)
    size = equation.block_max(jnp.abs(point.y))
    own, offset = size, equation.offsets(jnp.where(extent > 0, origin, point.y))
    own = own if offset is None else equation.block_max(jnp.abs(point.y - offset))
    magnitudes = jnp.clip(_FADING * old.magnitudes, own, _MOST_EXCESS * (own + extent))
    scale, terms = equation.scale(J, magnitudes, point.value, old.scale)
    terms = terms if offset is None else terms + J.abs_times(offset) / 4
    magnitudes = jnp.where(magnitudes + extent == 0, scale.columns, magnitudes)
    if equation.scalars.coupled is not None:  # the same y under the new γ
        normal = finite(scale.steps / old.scale.steps) * (point.z - point.y)
        point = point._replace(z=point.y + normal)
    slope = jax.linearize(lambda z: equation.prox(z, scale.steps), point.z)[1]

    sharp = equation.sharp(point, scale)
    merit, length = (
        jnp.linalg.norm(sharp),
        jnp.linalg.norm(scale.shrink(point.z if offset is None else point.z - offset)),
    )
    nearness = ratio(merit, merit + length)
    smoothing, shift, rise = plan.numbers(merit, nearness, equation.size)
    phi, held = equation.smooth(point, scale, smoothing)
    if equation.scalars.dual is not None:
        # A constraint that holds with equality is taken to be active, though its multiplier is 0.
        tight = jnp.abs(point.value) <= 8 * eps * terms
        held = jnp.where(equation.scalars.dual & tight & (smoothing == 0) & (point.z == 0), 0, held)
    move = equation.direction(J, slope, scale, phi, held, shift)

    change = slope(move)
    d = scale.shrink(change)
    square = d @ d
    rise = jnp.where(square <= (_LONG * (length + merit)) ** 2, rise, 1)
    bar = rise * jnp.linalg.norm(phi) + 8 * eps * length
    curvature = ratio(d @ (scale.rows * (J @ change)), square) + shift

    # The move estimates the error in z. Only the start gives a size to a variable that tends to 0.
    rounding = (
        4
        * eps
        * (
            scale.rows * terms
            + scale.shrink(magnitudes + (jnp.abs(point.z) if offset is None else own))
        )
    )
    exact = jnp.abs(sharp) <= equation.block_max(rounding)
    error = equation.block_max(jnp.abs(move))
    small = (error <= tol * equation.block_max(jnp.abs(point.z))) | (size + error <= tol * extent)
    met = (exact | (equation.residuals(point, scale) <= equation.problem.tol)).all()
    # A singular step can land so far out that rounding hides a real force. The next is long again.
    lost = is_far(point.y, extent) & (square > tol * length**2)
    accurate = (exact.all() & ~lost) | (small.all() & met & (nearness < tol**0.5))
    settled = exact.all() | (met & (square <= (_SHORT * (length + merit)) ** 2))
    numbers = smoothing, shift, merit, bar, nearness, curvature
    return Step(point.z, point.y, move, scale, magnitudes, *numbers, accurate, settled)
