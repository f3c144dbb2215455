"""Why a solve stopped, and what to do about it."""

import enum

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax.pytree import is_traced

# The code of a solve that has not stopped. It never leaves the loop.
RUNNING = -1
# Nor does this, with which a solver says that its last turn made no new iterate.
PENDING = -2


class Status(enum.IntEnum):
    """The outcome of a solve. Under `jit` or `vmap` it is an integer array of these codes.

    >>> print(Status.MAX_STEPS)
    MAX_STEPS: the step limit came first. Raise max_steps, loosen tol, or try another solver.
    """

    advice: str

    def __new__(cls, code: int, advice: str = "") -> "Status":
        member = int.__new__(cls, code)
        member._value_ = code
        member.advice = advice
        return member

    CONVERGED = 0, "the returned point met the tolerance."
    MAX_STEPS = 1, "the step limit came first. Raise max_steps, loosen tol, or try another solver."
    STALLED = (
        2,
        "the solver can make no more progress. Check that a solution exists, or try another "
        "start or solver.",
    )
    ROUNDING = (
        3,
        "rounding errors keep the residual above the tolerance. Loosen tol, rescale the problem, "
        "or use float64.",
    )
    DIVERGED = (
        4,
        "the iterates grew without bound. Take a smaller step, and check that a solution exists.",
    )
    NOT_FINITE = (
        5,
        "the mapping or its data gave NaN or infinity. Check the data, start where the mapping "
        "is defined, or take a smaller step.",
    )
    EMPTY_SET = 6, "the constraints have no common point. Check the bounds and right-hand sides."
    INVALID_SETTING = (
        7,
        "a setting is out of range. Make steps, penalties and metrics positive, and weights and "
        "tol non-negative.",
    )
    UNBOUNDED_SET = 8, "this solver needs a bounded set. Add bounds, or use the default solver."
    UNBOUNDED = (
        9,
        "there seems to be no solution: the mapping drives x along a ray without end. Look for a "
        "missing bound or constraint, or for a wrong sign.",
    )
    NOT_NASH = (
        10,
        "the first-order conditions hold, but a player can gain by a small move, and no better "
        "point was found. Try another start, and check that an equilibrium exists.",
    )
    NOT_FOUND = (
        11,
        "the search found no further solution, though others may exist. To look harder, raise "
        "`starts` or try another x0.",
    )
    CLOSED_LOOP = (
        12,
        "the path came back to its start, so it never reaches the last t. Start on another branch.",
    )
    BRANCH_POINT = (
        13,
        "the path ends or splits at a point that it cannot pass. Check that F is smooth there, or "
        "start again beyond it.",
    )
    RUNAWAY = 14, "the path runs off to infinity before the last t. Start on another branch."
    PATH_FULL = 15, "the path has more points or turns than there is room for. Raise max_points."
    UNROUTABLE = (
        20,
        "some trips have no route. Check closed and banned links, and infinite costs or tolls.",
    )
    NEGATIVE_COST = (
        21,
        "a link's cost, with its toll, fell below zero. Keep the cost function non-negative, and "
        "subsidies below the cost.",
    )
    INVALID_DEMAND = 22, "the demand is negative or not finite. Check the trips."
    STORE_FULL = (
        23,
        "the paths outgrew their store, whose size is fixed under jit. Raise the solver's `room`, "
        "or start from the result of an eager call.",
    )

    def __str__(self) -> str:
        return f"{self.name}: {self.advice}"

    def __format__(self, spec: str) -> str:
        return format(int(self), spec) if spec.endswith("d") else format(str(self), spec)


def readable(code: Array) -> Status | Array:
    """The `Status` of one finished solve; a traced or batched code stays an array."""
    return code if is_traced(code) or np.ndim(code) else Status(int(code))


def describe(code: ArrayLike) -> str:
    """A status in words; for a batch, a line for each status with its count."""
    if np.ndim(code) == 0:
        return str(Status(int(np.asarray(code))))
    values, counts = np.unique(np.asarray(code), return_counts=True)
    return "\n".join(f"{n} {Status(int(v))}" for v, n in zip(values, counts, strict=True))
