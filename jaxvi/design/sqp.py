"""The default search: sequential quadratic programming on a bundle of tangent planes.

The loss and the constraints have kinks, where one gradient describes only one side. So each is
modelled by the highest of its planes from the last few points, as in Kiwiel's bundle methods for
nonconvex functions, and a BFGS matrix adds the Lagrangian's curvature. A step minimises that model
within a trust region, with a price on the worst violation. A trial point that is no better still
adds its planes. On a smooth problem the old planes are slack, and this is ordinary SQP.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.compact import compact
from jaxvi._jax.pytree import select
from jaxvi._jax.sharding import on_any_mesh
from jaxvi.design import planes
from jaxvi.design.bfgs import Hessian
from jaxvi.design.objective import Point
from jaxvi.design.planes import Answer, Bundle, Programme
from jaxvi.design.search import Limits, Rating, Search, counted, judged, noise, violation

# The matrices are dense, so beyond this a round may cost more than a solve.
MOST_PARAMETERS = 100

# The first step, in `units`. A short one keeps to the valley that the user started in.
_FIRST_STEP = 0.25
# A step is taken if it brings this share of the decrease that the model predicted.
_DECREASE = 0.01
# The trust region grows and shrinks by this factor.
_STRETCH = 3
# A plane from the offset s is lowered by at least this times sᵀHs. Without convexity a far plane
# may pass through the centre by chance, and would then block descent for good.
_LOCALITY = 0.02
# A plane that passes above the centre is put this many times as far below it. It then lets a step
# on a concave function be five times as long as the last.
_CONCAVE = 10
# Over a step shorter than this, in units, a change that the slopes cannot explain is put down to
# the solves' error. The margin allows for errors larger than those seen so far.
_SHORT, _MARGIN = 1e-3, 4
# Beyond this share of the function's size it is no error, but a jump to another equilibrium.
_JUMP = 1e-5
# A step over two kinks can look like an error too, so what was seen fades by this much a round.
_FADING = 0.9
# A constraint's planes that are this nearly parallel to the centre's are put down to curvature, and
# left out. Where two constraints make an equality, they would hem in every step.
_PARALLEL = 0.05
# Near a minimum, a change in the gradient above this share of the loss's size marks a kink.
_KINK = 0.01
# After this many idle rounds, every other trial is a probe: see `_next_trial`.
_PROBE_AFTER = 3
# The price rises by this factor in a round whose step it fails to keep within the constraints.
_RAISE = 4
# The price stays within this factor of the loss's size, above which the loss is lost in rounding.
_PRICE_RANGE = {np.dtype(np.float32): 1e4, np.dtype(np.float64): 1e8}
# Rounds without progress that end the search, beyond those that it takes to renew the bundle.
_PATIENCE = 20


class Progress(NamedTuple):
    """The values with the least merit so far, the least residual since, and the idle rounds."""

    values: Array
    residual: Array
    idle: Array


class Memory(NamedTuple):
    """The model, and what it said of the trial point.

    Attributes:
        centre: the current point.
        units: a typical size for each parameter.
        sizes: the most that each function has been seen to change over one unit.
        errors: the largest error that each function's values have shown lately.
        price: what a violation as large as its constraint's size adds to the merit.
        reach: half the trust region's width, in units.
        refused: whether the last trial made that region shrink.
        probing: whether the trial is only to show the gradients next to the centre.
        predicted: the decrease in merit that the model expects.
        weights: the step's multipliers, for the centre's planes and then the bundle's.
    """

    centre: Point
    bundle: Bundle
    hessian: Hessian
    units: Array
    sizes: Array
    errors: Array
    price: Array
    reach: Array
    refused: Array
    probing: Array
    predicted: Array
    weights: Array
    progress: Progress

    @property
    def prices(self) -> Array:
        """The price of each constraint, in its own units."""
        return self.price / jnp.where(self.sizes[1:] > 0, self.sizes[1:], 1)

    def merit(self, values: Array) -> Array:
        return values[0] + violation(self.prices * values[1:])

    def blur(self) -> Array:
        """How much of a change in merit may be due to the solves' error."""
        x, values, gradients = map(jnp.abs, self.centre)
        return self.weights.sum(0) @ (noise(values + gradients @ x) + _MARGIN * self.errors)

    def radius(self, tol: Array) -> Array:
        """How far from the centre each parameter may be, and still count as next to it."""
        return tol * jnp.maximum(jnp.abs(self.centre.params), jnp.minimum(self.units, 1))

    def drops(self, points: Point) -> Array:
        """How far below the centre's values the model puts the planes of `points`."""
        centre, offsets = self.centre, points.params - self.centre.params[None]
        errors = centre.values[None] - points.values + (points.gradients * offsets[:, None]).sum(2)
        distances = ((offsets @ self.hessian.root.T) ** 2).sum(1, keepdims=True)
        least = _LOCALITY * distances * (self.sizes / self.sizes[0])[None]
        return jnp.maximum(jnp.maximum(errors, -_CONCAVE * errors), least)


def begin(point: Point, limits: Limits) -> Memory:
    size, width = jnp.abs(point.params).max(), limits.upper - limits.lower
    size = jnp.where(size > 0, size, 1)
    units = jnp.where(width > 0, jnp.minimum(size, width), size)
    sizes = _sizes(point, units)
    sizes = jnp.where((sizes == 0) & (np.arange(len(sizes)) == 0), 1, sizes)
    bundle, one = Bundle.of(point), jnp.ones_like(size)
    return Memory(
        centre=point,
        bundle=bundle,
        hessian=Hessian.diagonal(jnp.sqrt(sizes[0] / _FIRST_STEP) / units),
        units=units,
        sizes=sizes,
        errors=jnp.zeros_like(sizes),
        price=_RAISE * sizes[0],
        reach=one,
        refused=jnp.bool_(False),
        probing=jnp.bool_(False),
        predicted=one,
        weights=jnp.zeros((len(bundle.unused) + 1, len(sizes)), size.dtype),
        progress=Progress(point.values, one * jnp.inf, jnp.int32(0)),
    )


@on_any_mesh
@jax.jit
def advance(search: Search, trial: Point, limits: Limits) -> Search:
    """Learn from the trial point, judge the centre, and name the next trial."""
    return compact(lambda: _advance(counted(search, trial), trial, limits))


def _advance(search: Search, trial: Point, limits: Limits) -> Search:
    first = search.evaluations == 1
    memory, taken = _learn(search.memory, trial, search.evaluations == 2)
    taken &= ~first
    # A model whose programme could not be solved is built afresh.
    fresh = begin(select(first, trial, memory.centre), limits)
    fresh = fresh._replace(progress=select(first, fresh.progress, memory.progress))
    memory = select(first | jnp.isnan(memory.predicted), fresh, memory)

    points = memory.bundle.after(memory.centre)
    step = _step_programme(memory, points, limits)
    test = _test_programme(memory, points, limits)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), step, test)
    answers = lax.map(lambda programme: planes.solve(programme, points.gradients), both)
    move, proof = (Answer(*(column[i] for column in answers)) for i in range(2))
    now = _rating(points, test, proof)
    memory = _priced(memory, points, step, move, taken)
    memory = memory._replace(progress=_progress(memory, now.residual))

    target, probing = _next_trial(memory, move, proof, limits)
    memory = memory._replace(
        probing=probing, bundle=memory.bundle.used(move.weights[1:], proof.weights[1:])
    )
    search = search._replace(
        now=now,
        target=target,
        moved=taken | first,
        memory=memory,
        steps=search.steps + taken.astype(jnp.int32),
    )
    stuck = memory.progress.idle >= len(points.params) + _PATIENCE
    dearest = memory.price >= _PRICE_RANGE[target.dtype] * memory.sizes[0]
    return judged(search, limits, stuck, dearest)


def _learn(memory: Memory, trial: Point, first: Array) -> tuple[Memory, Array]:
    """The model with the trial point in it, and whether that point is the new centre."""
    centre, predicted, u = memory.centre, memory.predicted, memory.weights.sum(0)
    d = trial.params - centre.params
    length, change = jnp.abs(d / memory.units).max(), (centre.gradients + trial.gradients) @ d / 2
    bend = trial.gradients - centre.gradients
    error = jnp.abs(trial.values - centre.values - change) - jnp.abs(bend @ d)
    seen = (length < _SHORT) & (error < _JUMP * memory.sizes)
    errors = jnp.maximum(_FADING * memory.errors, jnp.where(seen, error, 0))
    memory = memory._replace(errors=errors)
    blur = memory.blur()
    before, after = memory.merit(centre.values), memory.merit(trial.values)
    # Near a minimum the merit is flat to within the solves' error, but its slopes still tell.
    level = (predicted <= blur) & (after <= memory.merit(memory.progress.values) + blur)
    downhill = (u @ change < 0) | (memory.merit(centre.values + change) < before)
    # Across a kink they do not tell either, and the model is the better guide.
    downhill |= jnp.abs(u @ bend) @ memory.units > _KINK * memory.sizes[0]
    falls = after < before - _DECREASE * jnp.maximum(predicted, 0)
    taken = trial.sound & ~memory.probing & (falls | (level & downhill))

    # A point that is not taken must rule itself out with its planes, or else with a smaller region.
    pair = jax.tree.map(lambda *both: jnp.stack(both), centre, trial)
    drops = jnp.where(_repeats(pair, _PARALLEL), jnp.inf, memory.drops(pair))[1]
    modelled = memory.merit(centre.values - drops + trial.gradients @ d)
    refused = ~taken & ~memory.probing & ~(trial.sound & (modelled > before - predicted / 2))
    trusted = taken & ~memory.refused & (level | (after < before - predicted / 2))
    reach = jnp.where(trusted, jnp.maximum(memory.reach, _STRETCH * length), memory.reach)

    hessian = memory.hessian.updated(d, u @ bend, first, predicted <= blur)
    sizes = jnp.maximum(memory.sizes, _sizes(trial, memory.units))
    return memory._replace(
        centre=select(taken, trial, centre),
        bundle=memory.bundle.add(select(taken, centre, trial)),
        hessian=select(refused | memory.probing, memory.hessian, hessian),
        sizes=jnp.where(taken, sizes, memory.sizes),
        reach=jnp.where(refused & (length > 0), length / _STRETCH, reach),
        refused=refused | (memory.probing & memory.refused),
    ), taken


def _sizes(point: Point, units: Array) -> Array:
    return jnp.sqrt(((point.gradients * units[None]) ** 2).sum(1))


def _repeats(points: Point, share: Array | float) -> Array:
    """The constraints' planes whose gradients differ from the centre's by less than this share."""
    centre = points.gradients[:1]
    alike = jnp.abs(points.gradients - centre).max(2) < share * jnp.abs(centre).max(2)
    return alike & np.outer(*(np.arange(n) > 0 for n in alike.shape))


def _step_programme(memory: Memory, points: Point, limits: Limits) -> Programme:
    (x, values, _), reach = memory.centre, memory.reach * memory.units
    heights = jnp.where(np.arange(len(values)) > 0, values, 0)[None] - memory.drops(points)
    heights = jnp.where(_repeats(points, _PARALLEL), -jnp.inf, heights)
    down, up = jnp.minimum(x - limits.lower, reach), jnp.minimum(limits.upper - x, reach)
    return Programme(memory.hessian.inverse, heights, memory.prices, down, up)


def _test_programme(memory: Memory, points: Point, limits: Limits) -> Programme:
    """The programme whose multipliers make the gradients next to the centre cancel best.

    It holds only the points, constraints and bounds that are within a relative `tol` of the centre,
    and nothing of the BFGS matrix. At a kink, their gradients stand for the Clarke subdifferential.
    """
    x, values, gradients = memory.centre
    radius = memory.radius(limits.tol)
    near = (jnp.abs(points.params - x[None]) <= radius[None]).all(1)
    active = values >= -jnp.maximum(limits.tol, jnp.abs(gradients) @ radius)
    active |= np.arange(len(values)) == 0
    zero, endless = np.zeros((), x.dtype), np.array(np.inf, x.dtype)
    down, up = (jnp.where(a <= radius, zero, endless) for a in (x - limits.lower, limits.upper - x))
    # Multipliers have no bound, so they could blow mere curvature up into any gradient at all.
    counts = near[:, None] & active[None] & ~_repeats(points, jnp.sqrt(limits.tol))
    heights = jnp.where(counts, zero, -endless)
    ample = memory.sizes[0] * _PRICE_RANGE[x.dtype] ** 0.5
    prices = memory._replace(price=jnp.maximum(memory.price, ample)).prices
    return Programme(jnp.eye(len(x), dtype=x.dtype), heights, prices, down, up)


def _rating(points: Point, test: Programme, proof: Answer) -> Rating:
    """The centre's residual, worked out from the multipliers alone."""
    centre = jax.tree.map(lambda a: a[0], points)
    alone = np.zeros(proof.weights.shape, proof.weights.dtype)
    alone[0, 0] = 1
    weights = jnp.where(jnp.isfinite(proof.weights).all(), proof.weights, alone)
    slope = (weights[..., None] * points.gradients).sum((0, 1))
    slope = jnp.where(jnp.where(slope > 0, test.down, test.up) == 0, 0, slope)
    residual = jnp.maximum(jnp.abs(slope).max(), violation(centre.values[1:]))
    return Rating.of(centre, weights.sum(0)[1:], residual)


def _priced(memory: Memory, points: Point, step: Programme, move: Answer, taken: Array) -> Memory:
    """`memory`, with a price above the multipliers, and the decrease that the move should bring."""
    model = (step.heights + points.gradients @ move.d).max(0)
    before, after = (violation(step.prices * v[1:]) for v in (memory.centre.values, model))
    # The price is not to blame if only the trust region keeps the step from the constraints.
    hindered = (jnp.abs(move.d) >= memory.reach * memory.units).any() & (after < before)
    enough = 2 * memory.price * (move.weights.sum(0)[1:] / step.prices).sum()
    # Powell's rule lets it fall by halves, since too high a price shortens steps along a curve.
    relaxed = jnp.maximum(enough, jnp.where(taken, (memory.price + enough) / 2, memory.price))
    price = jnp.where(move.short, jnp.where(hindered, 1, _RAISE) * memory.price, relaxed)
    span = _PRICE_RANGE[price.dtype]
    price = jnp.clip(price, memory.sizes[0] / span, memory.sizes[0] * span)
    predicted = (before - after) * price / memory.price - model[0]
    return memory._replace(price=price, predicted=predicted, weights=move.weights)


def _progress(memory: Memory, residual: Array) -> Progress:
    values, least, idle = memory.progress
    gain = memory.merit(values) - memory.merit(memory.centre.values)
    # Errors set a new low ever more rarely, so any gain beyond rounding may count.
    lower = gain > 16 * jnp.finfo(gain.dtype).eps * jnp.abs(values[0])
    better = lower | (residual < least / 2)
    return Progress(
        jnp.where(lower, memory.centre.values, values),
        jnp.where(better, residual, least),
        jnp.where(better, 0, idle + 1),
    )


def _next_trial(memory: Memory, move: Answer, proof: Answer, limits: Limits) -> tuple[Array, Array]:
    """The parameters to evaluate next, and whether they are a probe.

    Steps may stall so near a minimum that only the evidence is missing. A probe goes as far as
    still counts as next to the centre, along the descent that the test could not rule out.
    """
    x, radius = memory.centre.params, memory.radius(limits.tol)
    probe = 0.9 * proof.d / jnp.abs(proof.d / radius).max()
    probing = (memory.progress.idle >= _PROBE_AFTER) & (jnp.abs(move.d) <= radius).all()
    probing &= ~memory.probing & jnp.isfinite(probe).all()
    d = jnp.where(probing, probe, jnp.where(jnp.isfinite(move.d), move.d, 0))
    # A step to a bound must not miss it by a rounding error.
    target = jnp.where(d <= limits.lower - x, limits.lower, limits.clip(x + d))
    return jnp.where(d >= limits.upper - x, limits.upper, target), probing
