"""The three kinds of step. They share one factorisation and one evaluation of F in the program."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.pytree import select
from jaxvi.core.status import RUNNING, Status
from jaxvi.linear.matrix import Matrix, ratio
from jaxvi.numerics.backtracking import backtrack
from jaxvi.solvers.interior import start, strategy
from jaxvi.solvers.interior.barriers import Pair, Stiffness
from jaxvi.solvers.interior.mapping import Mapping, Point
from jaxvi.solvers.interior.reductions import reduce
from jaxvi.solvers.interior.scaled import Iterate, Scaled, products, share
from jaxvi.solvers.interior.step import Direction, Model, combine, factor, walk
from jaxvi.solvers.interior.strategy import FINISH, INTERIOR, START, Plan, Report

# A start counts as warm if its residual is below this share of the problem's terms.
_WARM = 0.1
# The terms of a row vanish at a degenerate solution, so each counts as this share of the mean.
_LEAST_ROW = 1e-3


class Course(NamedTuple):
    """Where the method stands, in scaled variables."""

    iterate: Iterate
    last: Array  # the latest point, where finishing steps linearise
    guess: Array  # a point whose projection shows the face on which they look
    weights: Array

    @staticmethod
    def blank(scaled: Scaled, y: Array) -> "Course":
        pairs = [Pair(b.centre, b.unit) for b in scaled.barriers]
        return Course(Iterate(y, pairs), y, y, jnp.ones_like(y))

    def base(self, plan: Plan) -> Array:
        return jnp.where(plan.phase == FINISH, self.last, self.iterate.y)


def examine(scaled: Scaled, J: Matrix, y: Array, value: Array) -> tuple[Course, Array, Array]:
    """For a start y: the course to finish from it, whether that is worth trying, and whether y
    seems to solve the problem already."""
    course = Course.blank(scaled, y)
    natural, products = scaled.natural(y, value, course.weights), J.abs_times(y)
    terms = products + jnp.abs(value)
    error, size, total = reduce([natural**2, (products + jnp.abs(natural)) ** 2, terms])
    warm = (error <= _WARM**2 * size) | (scaled.count == 0)
    accurate = strategy.is_accurate(_error(scaled, natural, terms, total / len(y)))
    return course._replace(guess=y - value), warm, accurate


def _error(scaled: Scaled, natural: Array, terms: Array, mean: Array) -> Array:
    """The largest natural residual, beside its row's terms or a small share of the mean row's."""
    sizes = share(scaled.lifted, terms) + _LEAST_ROW * mean
    return reduce(maxima=[ratio(jnp.abs(natural), sizes)])[0]


class Step:
    """One step from y, where the scaled mapping is `value` and has the Jacobian J."""

    def __init__(
        self,
        scaled: Scaled,
        J: Matrix,
        y: Array,
        value: Array,
        course: Course,
        plan: Plan,
        level: Array | None,
    ) -> None:
        self.level = level
        self.scaled, self.J, self.y, self.value = scaled, J, y, value
        self.course, self.plan, self.inside = course, plan, plan.inside
        self.mapping = cast(Mapping, scaled.lifted)
        self.is_affine = self.mapping.problem.linear.affine and J.stored
        self.starting, self.interior, self.finishing = (
            plan.phase == phase for phase in (START, INTERIOR, FINISH)
        )
        self.variables = jnp.arange(len(y)) < self.mapping.n
        if self.mapping.guarded:  # the first step moves x off its bounds, and perhaps outside
            self.inside &= ~self.starting | (plan.first_gap >= 0)

        force = scaled.force([pair.dual for pair in course.iterate.pairs])
        terms = J.abs_times(y) + jnp.abs(value) + jnp.where(self.interior, jnp.abs(force), 0)
        self.terms, self.mean = terms, reduce([terms])[0] / len(y)
        self.weights = jnp.where(self.interior, scaled.weights(J, terms, self.mean), course.weights)
        # Without F, a proximal term keeps the barrier from pushing x away to infinity.
        shift = jnp.where(self.inside, plan.shift, 1)
        # On multipliers it would relax the constraints, and the steps would stall outside them.
        dual = self.mapping.scalars.dual
        primal = True if dual is None else ~dual
        self.shift = 0 if self.is_affine else jnp.where(self.interior & primal, shift, 0)

    def take(self) -> tuple[Point, Course, Plan, Array, Array]:
        """The new point, course and plan, the verdict, and the number of evaluations of F."""
        scaled, course, plan = self.scaled, self.course, self.plan
        direction, springs = self._direction()
        dy, accurate = direction.step.y, strategy.usable(direction.error)
        change = self.J @ dy
        curvature = self._curvature(dy, change + springs * dy)
        moves = self.interior & accurate & ~strategy.turns_back(plan, curvature)
        step = jax.tree.map(lambda d: jnp.where(moves, d, 0), direction.step)
        length = jnp.where(moves, direction.length, 0)

        # The other phases go straight to a point of their own.
        y, value = self.y + jnp.where(accurate, dy, 0), self.value + jnp.where(accurate, change, 0)
        guess = jnp.where(accurate, self._next_guess(y, value), course.guess)
        if self.is_affine:
            first = start.mehrotra(scaled, y, value, plan.recentrings.astype(y.dtype))
        else:
            first = start.near(scaled, self.y, self.value, self.inside & self.mapping.guarded)
        base = select(self.starting, first, course.iterate)
        point, value, found, trials = self._search(base, step, length, scaled.project(guess))

        iterate = walk(base, step, found)
        heading = iterate.y
        for barrier, old, new in zip(scaled.barriers, base.pairs, iterate.pairs, strict=True):
            heading = barrier.guess(heading, old, new, self.weights)
        guess = jnp.where(self.finishing, guess, heading)
        last = scaled.shrink * point.z
        course = Course(iterate, last, guess, self.weights)

        gap, work, imbalance, square = reduce(
            [
                [scaled.zero, *products(iterate.pairs)],
                jnp.abs(iterate.y) * self.terms,
                jnp.abs(scaled.imbalance(iterate, value)),
                scaled.squares(iterate, value),
            ]
        )
        first_gap = jnp.maximum(plan.first_gap, 0)
        reached = scaled.scale.rows * point.value
        report = Report(
            inaccuracy=direction.error,
            curvature=curvature,
            short=found < 0.1 * length,
            merit=jnp.sqrt(square),
            gap=gap,
            relative_gap=ratio(gap, work + 0.01 * first_gap),
            imbalance=ratio(imbalance, self.mean * len(y)),
            error=_error(
                scaled, scaled.natural(last, reached, self.weights), self.terms, self.mean
            ),
            residual=jnp.where(self.inside, self.mapping.residual(point), jnp.inf),
        )
        problem = self.mapping.problem
        plan = plan._replace(inside=self.inside)
        constrained = self.mapping.scalars.dual is not None
        curved = constrained and not (self.is_affine or self.mapping.guarded)
        plan, verdict = strategy.review(
            plan, report, problem.tol, problem.relative, curved, self.is_affine
        )
        self.residual = report.residual
        if self.level is not None:
            plan, verdict = strategy.centre(plan, report, self._change(base, step, found))
        if not self.is_affine:
            course, plan, verdict = self._revise(point, course, plan, verdict)
        return point, course, plan, verdict, trials

    def _direction(self) -> tuple[Direction, Array]:
        """The phase's own linear solve, and what it adds to the diagonal."""
        scaled, course, plan, y = self.scaled, self.course, self.plan, self.y
        model = Model(scaled, course.iterate, self.value)
        face = combine([b.face(course.guess, self.weights) for b in scaled.barriers], y)
        # Mehrotra's start solves a least-squares problem, in which every slack weighs 1.
        counts = scaled.force([b.take(jnp.ones_like(y)) for b in scaled.barriers])
        plain = jnp.where(scaled.fixed, jnp.inf, counts + 100 * plan.regularisation)

        def own(interior: Array, finishing: Array, starting: Any) -> Array:
            return jnp.where(
                self.interior, interior, jnp.where(self.finishing, finishing, starting)
            )

        diagonal = own(model.stiffness.diagonal, face.diagonal, plain) + self.shift
        both = zip(model.stiffness.blocks, face.blocks, strict=True)
        blocks = [a._replace(values=own(a.values, b.values, 0)) for a, b in both]
        regularisation = jnp.where(self.finishing, plan.finishing, plan.regularisation)
        solve = factor(self.J, Stiffness(diagonal, blocks), self.weights, regularisation)

        # A finishing step goes to the guess's projection, and from there along its face.
        nearest = scaled.project(course.guess)
        jump = jnp.where(self.finishing, nearest - y, 0)
        normal = jnp.where(self.finishing, self.weights * (nearest - course.guess), 0)
        centring = jnp.where(self.inside, 0, 0.3).astype(y.dtype)
        found = model.direction(
            solve, self.interior, normal - self.value - self.J @ jump, centring, self.level
        )
        step = found.step._replace(y=found.step.y + jump)
        return found._replace(step=step), jnp.where(scaled.fixed, 0, diagonal)

    def _curvature(self, dy: Array, change: Array) -> Array:
        """The curvature along dy, if it is clearly negative and may come from a constraint."""
        if self.is_affine or self.mapping.core._cones():
            return self.scaled.zero
        curvature = ratio(*reduce([dy * change, dy * dy]))
        return jnp.where(curvature < -(jnp.finfo(dy.dtype).eps ** 0.5), curvature, 0)

    def _change(self, base: Iterate, step: Iterate, length: Array) -> Array:
        """The largest relative change in a slack or a dual, if the step was a full one."""
        each = zip(self.scaled.barriers, base.pairs, step.pairs, strict=True)
        rates = [
            b.rate(v, sign * d)
            for b, *both in each
            for v, d in zip(*both, strict=True)
            for sign in (1, -1)
        ]
        return jnp.where(length == 1, reduce(maxima=[[self.scaled.zero, *rates]])[0], jnp.inf)

    def _next_guess(self, y: Array, value: Array) -> Array:
        """After a finishing step to y, the point whose projection is to be tried next."""
        bounds, coupled, old = self.scaled.bounds, self.mapping.scalars.coupled, self.course.guess
        push = value / self.weights
        # Off the bounds the mapping is zero but for rounding, which must not move y.
        guess = y
        if bounds is not None:
            free = (old > bounds.lower) & (old < bounds.upper)
            guess = jnp.where(free, y, bounds.project(old) - push)
        return guess if coupled is None else jnp.where(coupled, y - push, guess)

    def _search(
        self, base: Iterate, step: Iterate, length: Array, finished: Array
    ) -> tuple[Point, Array, Array, Array]:
        """The new point, the scaled mapping at the iterate, the step's length, and the trials."""
        scaled, (rows, columns) = self.scaled, self.scaled.scale

        def attempt(length: Array, _: Any) -> tuple[tuple[Point, Array], Array, float]:
            trial = walk(base, step, length)
            y = jnp.where(self.finishing, finished, trial.y)
            within = scaled.clip(y)
            point = self.mapping.point(columns * within, self.inside)
            value = rows * point.value
            if self.is_affine:
                return (point, value + self.J @ (y - within)), jnp.bool_(True), 0.5
            (square,) = reduce([scaled.squares(trial, value + self.shift * (y - self.y))])
            return (point, value), (square < self.plan.ceiling**2) | (length == 0), 0.5

        if self.is_affine:
            return *attempt(length, None)[0], length, jnp.int32(1)
        blank = Point(self.y, self.y, self.y[: self.mapping.n]), self.y
        end = backtrack(attempt, blank, length, most_trials=10)
        point, value = end.value
        found = jnp.where(jnp.isfinite(value).all(), end.length, 0)
        return point, jnp.where(self.interior & (found == 0), self.value, value), found, end.count

    def _revise(
        self, point: Point, course: Course, plan: Plan, verdict: Array
    ) -> tuple[Course, Plan, Array]:
        """What a nonlinear mapping adds: warm starts, second starts, and entering the set."""
        problem, before = self.mapping.problem, self.plan
        fresh, warm, passes = examine(self.scaled, self.J, self.y, self.value)
        # Only a start at which F is finite has a residual.
        first = self.starting & (before.first_gap < 0)
        sighted = before.residual < jnp.inf
        warm &= first & sighted & (before.failures == 0) & (self.level is None)
        # The constraints must hold with about the room that their slacks claim.
        force = self.scaled.force([pair.dual for pair in course.iterate.pairs])
        rounding = jnp.finfo(force.dtype).eps ** 0.75 * self.mean
        roomy = self.variables | (self.scaled.scale.rows * point.value >= force / 2 - rounding)
        enters = ~self.inside & ~warm & self.mapping.holds(point.z) & roomy.all()
        course = select(warm, fresh, course)
        again = enters | (first & ~sighted & (self.residual < jnp.inf))
        plan = plan._replace(
            phase=jnp.where(again, START, jnp.where(warm, FINISH, plan.phase)),
            inside=self.inside | enters | warm,
            first_gap=jnp.where(warm, -1, plan.first_gap),
            ceiling=jnp.where(again, 0, plan.ceiling),
        )
        verdict = jnp.where(again | warm, RUNNING, verdict)
        if problem.relative:
            solved = warm & passes & (before.residual <= problem.tol)
            verdict = jnp.where(solved, Status.CONVERGED.value, verdict)
        return course, plan, verdict
