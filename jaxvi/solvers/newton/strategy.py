"""The numbers that make one Newton step plain, path-following or proximal, and when they change.

A solve is a series of attempts. Each lasts for as long as it makes progress.

| Attempt | Starts from | Its steps are |
| --- | --- | --- |
| 0 | x0 | plain: full steps on the sharp equation, which suit most warm starts and sweeps |
| 1 | x0 | smoothed and shifted in proportion to the merit, with a line search |
| 2, 4, … | where the last one ended | proximal: they follow −F, which leaves a false minimum |
| 3, 5, … | a pseudo-random point | as in attempt 1 |

The merit is the norm of the scaled equation. The scaling changes from step to step, so progress is
tracked by ratios taken within one step. The numbers were chosen on the generated families of the
robustness benchmark, which are not sensitive to them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.scalar import get

ATTEMPTS = 40
# Each pair of attempts takes the next row, since no one row suits every problem. It holds the
# smoothing over the merit of a typical row, the shift over the nearness, and the factor by which
# the merit may exceed its least value.
_SETTINGS = np.array([[0.7, 0.15, 2], [0.2, 0.001, 1], [0.6, 0.02, 4]])
_PLAIN_RISE = (
    10  # that factor for plain steps: a change of the active bounds often raises the merit
)
# Progress is a merit below this share of the least so far. So many steps without it end an attempt.
_PROGRESS, _PLAIN_PATIENCE, _PATIENCE = 0.9, 3, 12
# A mapping that fades makes progress for ever, so attempts are limited. The first may go far.
_FIRST_STEPS, _LATER_STEPS = 100, 20
_SHORTEST_STEP = 0.002
# A full step that gains this factor, this near to a solution, has found the active bounds.
_FAST, _NEAR = 0.1, 0.1
# The proximal shift: at first, at least once it is raised, and its factor after a full step.
_FIRST_PROXIMAL, _LEAST_PROXIMAL, _RELIEF = 0.1, 0.01, 0.3


class Plan(NamedTuple):
    attempt: Array
    age: Array  # steps in this attempt
    idle: Array  # steps since the last progress
    lead: Array  # the merit over the least in this attempt
    fast: Array  # whether the last step was a full one and gained `_FAST`
    proximal: Array  # the least shift

    @staticmethod
    def first(attempt: Array, dtype: jnp.dtype) -> "Plan":
        zero, one = jnp.int32(0), jnp.ones((), dtype)
        shift = jnp.where(_is_proximal(attempt), _FIRST_PROXIMAL, 0 * one)
        return Plan(attempt, zero, zero, one, jnp.bool_(False), shift)

    @property
    def is_plain(self) -> Array:
        return self.attempt == 0

    @property
    def is_proximal(self) -> Array:
        return _is_proximal(self.attempt)

    @property
    def shortest_step(self) -> Array:
        return jnp.where(self.is_plain, 1, jnp.asarray(_SHORTEST_STEP, self.lead.dtype))

    def numbers(self, merit: Array, nearness: Array, size: int) -> tuple[Array, Array, Array]:
        """The smoothing and the shift of a step, and the factor by which it may raise the merit.

        Both aids fade with the merit, which keeps convergence quadratic.
        """
        eps, row = jnp.finfo(merit.dtype).eps, lax.rem(self.attempt >> 1, np.int32(len(_SETTINGS)))
        smoothing, shift, rise = get(_SETTINGS.astype(merit.dtype), row)
        sharp = self.is_plain | (self.fast & (nearness < _NEAR)) | (nearness < eps**0.6)
        return (
            jnp.where(sharp, 0, smoothing / size**0.5 * merit),
            jnp.maximum(jnp.where(self.is_plain, 0, shift * nearness), self.proximal) + eps,
            jnp.maximum(jnp.where(self.is_plain, _PLAIN_RISE, rise) / self.lead, 1),
        )

    def after_step(self, gain: Array, full: Array) -> "Plan":
        """The plan after a step that multiplied the merit by `gain`."""
        lead = self.lead * gain
        progress = lead < _PROGRESS
        return self._replace(
            age=self.age + 1,
            idle=jnp.where(progress, 0, self.idle + 1),
            lead=jnp.where(progress, 1, lead),
            fast=full & (gain < _FAST),
            proximal=jnp.where(full, _RELIEF * self.proximal, self.proximal),
        )

    def stiffened(self, shift: Array, curvature: Array) -> "Plan":
        """The plan for a new step from the same point, with a shift that outweighs `curvature`."""
        raised = jnp.maximum(jnp.maximum(4 * shift, 2 * (shift - curvature)), _LEAST_PROXIMAL)
        idle = jnp.where(curvature < 0, self.idle, self.idle + 1)
        return self._replace(age=self.age + 1, idle=idle, proximal=raised)

    def is_spent(self, may_fade: bool) -> Array:
        idle = self.idle >= jnp.where(self.is_plain, jnp.int32(_PLAIN_PATIENCE), _PATIENCE)
        longest = jnp.where(self.attempt < 3, jnp.int32(_FIRST_STEPS), _LATER_STEPS)
        return idle | (self.age >= longest) if may_fade else idle


def _is_proximal(attempt: Array) -> Array:
    return (attempt > 0) & (attempt & 1 == 0)
