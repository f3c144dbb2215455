"""Dafermos's general iterative scheme, and the relaxation method that it induces."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax.batching import Pace
from jaxvi._jax.layout import Layout
from jaxvi._jax.pytree import PyTree, pytree, replace
from jaxvi._jax.tracing import explained, trace
from jaxvi.core.problem import Problem, Solver, State
from jaxvi.core.rounds import converge
from jaxvi.core.status import Status
from jaxvi.core.structure import asked_by
from jaxvi.numerics import checks
from jaxvi.sets.base import Offer, Term
from jaxvi.solvers import common
from jaxvi.solvers.newton import Newton

# A subproblem is meant to be easy, and Newton's method is not worth waiting for beyond this.
_NEWTON_STEPS = 100


class Subsolution(NamedTuple):
    """A subproblem's solution, or its start if it was not `solved`, and the evaluations of F."""

    x: Array
    evaluations: Array
    solved: Array


class Nested(Solver):
    """A solver whose step solves simpler problems, with its `inner` solver."""

    inner: Solver | None

    needs: ClassVar[Any] = common.Need("a projection, a proximal map or constraint functions")
    default_steps = 1000

    def __post_init__(self) -> None:
        if not isinstance(self.inner, Solver | None):
            raise ValueError(f"inner is {self.inner!r}. Pass a solver, such as vi.Extragradient().")

    @classmethod
    def fits(cls, K: Term) -> bool:
        if hasattr(K, "parts"):
            return all(map(Nested.fits, K.parts))
        return bool(K._offers & (Offer.PROX | Offer.CONSTRAINTS))

    def is_valid(self) -> ArrayLike:
        return self.inner is None or self.inner.is_valid()

    def pace(self, problem: Problem) -> Pace:
        return Pace.ALONE

    def _bind_inner(self, layout: Layout) -> Solver | None:
        return None if self.inner is None else self.inner.bind(layout)

    def _subsolve(self, sub: Problem, x: Array, f: Array) -> Subsolution:
        """Solve a subproblem from x, where its mapping is f."""
        solver = self.inner or Newton()
        if not solver.fits(sub.set):
            name = type(solver).__name__
            raise ValueError(f"inner={name} needs {solver.needs.words}. Leave inner=None.")
        floor = 16 * jnp.finfo(x.dtype).eps * (jnp.abs(x).max() + jnp.abs(f).max())
        tol = jnp.maximum(sub.tol / 100, floor + jnp.finfo(x.dtype).tiny)
        steps = _NEWTON_STEPS if isinstance(solver, Newton) else solver.default_steps
        end = converge(Problem(sub.F, sub.set, sub.layout, tol, asked_by(solver)), solver, x, steps)
        solved = (end.status == Status.CONVERGED) | common.is_noise(end.residual, end.state)
        return Subsolution(jnp.where(solved, end.state.x, x), end.state.evaluations, solved)

    def _finish(self, problem: Problem, state: State, answer: Subsolution) -> State:
        verdict = common.give_up(problem, (answer.x == state.x).all(), answer.solved)
        return problem.move(state, answer.x, answer.evaluations, verdict=verdict)


@pytree
class IterativeScheme(Nested):
    """Solve the problem with the mapping g(·, y) in place of F, where y is the last iterate.

    It converges if the Jacobian of g in x is symmetric, positive definite, and outweighs that in
    y: `diagnostics.convergence` samples this condition.

    Args:
        g: a JAX function `g(x, y)` with g(x, x) = F(x). It does not receive `args`.
        inner: the solver for the subproblems. None is `Newton`.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> g = lambda x, y: x**3 + 2 * x + y[::-1] - 4
    >>> F, solver = lambda x: g(x, x), vi.IterativeScheme(g)
    >>> vi.solve(F, vi.sets.NonNegative(), jnp.zeros(2), solver).x.round(6)
    Array([1., 1.], dtype=float64)
    """

    g: Callable[[PyTree, PyTree], PyTree]
    inner: Solver | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require_callable("g", self.g)

    def bind(self, layout: Layout) -> "IterativeScheme":
        with explained("g(x, y)", layout):
            g = trace(self.g, layout.example, layout.example)
        layout.require_like(g.shape, "g")
        return replace(self, g=g, inner=self._bind_inner(layout))

    def mapping(self, problem: Problem, x: Array, y: Array) -> Array:
        """g on flat vectors."""
        return problem.layout.flatten(self.g(*map(problem.layout.unflatten, (x, y))))

    def advance(self, problem: Problem, state: State) -> State:
        y = state.x
        sub = Problem(
            lambda x: self.mapping(problem, x, y), problem.set, problem.layout, problem.tol
        )
        return self._finish(problem, state, self._subsolve(sub, y, state.f))


@pytree
class Relaxation(Nested):
    """The scheme in which gᵢ(x, y) is Fᵢ at y with only its entry i changed to xᵢ.

    Also called diagonalisation. It converges if each Fᵢ depends on its own variable much more than
    on the others. The set need not be a product. One value of g takes n evaluations of F.

    Args:
        inner: the solver for the subproblems. None is `Newton`.

    >>> import jaxvi as vi
    >>> vi.problems.cournot().solve(vi.Relaxation()).x.round(3)
    Array([36.933, 41.818, 43.707, 42.659, 39.179], dtype=float64)
    """

    inner: Solver | None = None

    def bind(self, layout: Layout) -> "Relaxation":
        return replace(self, inner=self._bind_inner(layout))

    def mapping(self, problem: Problem, x: Array, y: Array) -> Array:
        """g on flat vectors."""
        return common.for_each_entry(lambda i, own: problem.F(jnp.where(own, x, y))[i], len(x))

    def advance(self, problem: Problem, state: State) -> State:
        y = state.x

        def separable(x: Array) -> Array:
            # The Jacobian is diagonal. Saying so saves a factor of n in forming it.
            at = lax.stop_gradient(x)
            g, slope = jax.jvp(lambda x: self.mapping(problem, x, y), (at,), (jnp.ones_like(x),))
            return g + jnp.where(jnp.isfinite(slope), slope, 0) * (x - at)

        sub = Problem(separable, problem.set, problem.layout, problem.tol)
        answer = self._subsolve(sub, y, state.f)
        return self._finish(
            problem, state, answer._replace(evaluations=answer.evaluations * len(y))
        )
