"""What a solver sees, what it keeps, and what it must define."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax.batching import Pace
from jaxvi._jax.layout import Layout
from jaxvi._jax.pytree import PyTree, pytree, replace, static
from jaxvi._jax.tracing import Traced
from jaxvi.core.status import RUNNING
from jaxvi.linear.solver import LinearSolver
from jaxvi.sets.base import Multipliers, Offer, Term


def default_tolerance(dtype: Any) -> float:
    """The relative error that a solve may leave, and the residual that it aims for, with no `tol`.

    Each is about the square root of the precision.
    """
    return 1e-8 if dtype == jnp.float64 else 1e-4


def rounding(dtype: Any) -> float:
    """The share of a row's terms that rounding may leave. float64 has room for long sums."""
    return 1e-12 if dtype == jnp.float64 else 5e-7


def runaway(dtype: Any) -> float:
    """A size that no solution has, and whose square is still finite."""
    return 1e60 if dtype == jnp.float64 else 1e18


class Start(NamedTuple):
    """The user's start, moved into the set, and F there. It shows the size of the data."""

    x: Array
    f: Array


@pytree
class State:
    """An iterate x with f = F(x), and whatever else its solver carries from step to step.

    Attributes:
        memory: the solver's own pytree.
        multipliers: the solver's estimates for the set's smooth inequalities and equalities, if it
            has any. These inequalities come first in `Set.constraints`.
        verdict: `RUNNING`, or the status with which the solver stops. `CONVERGED` only asks for
            the check, and the solver goes on if that refuses the point.
    """

    x: Array
    f: Array
    evaluations: Array
    memory: PyTree = None
    multipliers: Multipliers | None = None
    verdict: ArrayLike = RUNNING


@dataclasses.dataclass(frozen=True)
class Problem:
    """A variational inequality on flat vectors."""

    F: Callable[[Array], Array]
    set: Any  # a bound `Term`, with whatever the solver `needs`
    layout: Layout
    tol: Array
    linear: Any = None  # the `LinearSolver` for the lifted Jacobian; a running solver has one
    multipliers: Multipliers | None = None  # those of a warm start
    relative: bool = False  # whether the user gave no `tol`, so that the verdict must ignore units
    by_gap: bool = False  # whether the residual is the gap, for a method that never projects

    def project(self, x: Array, metric: Array | None = None) -> Array:
        """The projection in a bound metric. For a convex term, the proximal map in that metric."""
        return self.set._prox_in(x, metric)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The proximal map of `step` times the term. For a set, the projection."""
        return self.set.prox(x, step)

    def start(self, x: Array, **fields: Any) -> State:
        """The first state, at x."""
        return State(x, self.F(x), jnp.int32(1), **fields)

    def move(self, state: State, x: Array, spent: ArrayLike = 0, **changes: Any) -> State:
        """The next state, at x. `spent` counts the step's other evaluations of F."""
        evaluations = (state.evaluations + spent + 1).astype(jnp.int32)
        return replace(state, x=x, f=self.F(x), evaluations=evaluations, **changes)

    def residual(self, x: Array, f: Array, multipliers: Multipliers | None = None) -> Array:
        """The natural residual ‖x − prox(x − f)‖∞, or without a projection that of the KKT system.

        It is infinite where f is not finite or x has run away.
        """
        if self.by_gap:
            entries = jnp.abs(f @ (x - self.set._minimize_linear(f)))
        else:
            entries = self.set._residual(x, f, multipliers)
        sound = (jnp.abs(x) < runaway(x.dtype)) & jnp.isfinite(f)
        if entries.shape != x.shape:
            sound = sound.all()
        return jnp.where(sound & (entries >= 0), entries, jnp.inf).max()


@pytree
class Task:
    """A problem as the arguments of a kernel."""

    F: Traced
    args: list[Any]
    set: Term
    layout: Layout = static()
    linear: LinearSolver | None = None
    multipliers: list[Multipliers] | None = None  # those of a warm start, part by part
    smoothing: Any = None  # a pytree whose `attach(task, z, solved)` gives the derivatives instead

    def problem(self, tol: ArrayLike | None) -> Problem:
        layout = self.layout
        lower, upper, *_ = self.set._core()._scalars(layout.size)

        def F(x: Array) -> Array:
            f = layout.flatten(self.F(layout.unflatten(x), self.args))
            f = self.set._mapping(x, f)
            unbounded = lower is None and upper is None
            return f if unbounded else _without_idle_infinities(f, lower, upper)

        warm: Any = self.multipliers
        warm = warm and tuple(map(layout.flatten, zip(*warm, strict=True)))
        limit = jnp.asarray(default_tolerance(layout.dtype) if tol is None else tol, layout.dtype)
        return Problem(F, self.set, layout, limit, self.linear or LinearSolver(), warm, tol is None)


@jax.custom_jvp
def _without_idle_infinities(f: Array, lower: Any, upper: Any) -> Array:
    """f, made finite where that changes no solution.

    An infinite force onto a bound acts as a very large one does, and a fixed variable needs no row.
    """
    large = runaway(f.dtype)
    if lower is not None and upper is not None:
        f = jnp.where((lower == upper) & ~jnp.isfinite(f), 0, f)
    if lower is not None:
        f = jnp.where((f == jnp.inf) & (lower > -jnp.inf), large, f)
    return f if upper is None else jnp.where((f == -jnp.inf) & (upper < jnp.inf), -large, f)


# The derivative must not read f, or an affine F would no longer be seen to be one.
_without_idle_infinities.defjvp(lambda at, by: (_without_idle_infinities(*at), by[0]))


@pytree
class Solver:
    """A method: its settings, a first state and a step. The shared loop does the rest.

    Subclass it under the `pytree` decorator and define `advance`. Numeric settings are then pytree
    leaves, so one compilation serves a `vmap` over them.
    """

    needs: ClassVar[Offer] = Offer.PROX
    default_steps: ClassVar[int] = 10_000
    # Whether its steps use the Jacobian of the KKT conditions. Such a solver keeps multipliers in
    # place of projecting onto a polyhedron, and says itself when its point is to be checked.
    linearises: ClassVar[bool] = False

    @classmethod
    def fits(cls, K: Term) -> bool:
        """Whether the solver can work on this set or term."""
        return cls.needs in K._offers

    def bind(self, layout: Layout) -> "Solver":
        """The solver with its settings made ready for flat vectors. Raises if they do not fit."""
        return self

    def is_valid(self) -> ArrayLike:
        """Whether the settings, which may be known only at run time, are in range."""
        return True

    def pace(self, problem: Problem) -> Pace:
        """How a batch should run. A step that has loops of its own is `HEAVY`."""
        return Pace.LIGHT

    def init(self, problem: Problem, x0: Array) -> State:
        """The first state. By default it is at x0, moved into the set."""
        return problem.start(problem.set._enter(x0))

    def advance(self, problem: Problem, state: State) -> State:
        """The state after one step."""
        raise NotImplementedError(f"{type(self).__name__} must define `advance`.")

    def residual(self, problem: Problem, state: State) -> Array:
        """What the loop holds against `tol`, to decide when to stop for the check."""
        return problem.residual(state.x, state.f, state.multipliers)

    def screen(self, problem: Problem, state: State) -> Array | None:
        """A cheap number that is below the residual, for a solver whose residual is costly.

        The residual is then computed only once this meets `tol`.
        """
        return None
