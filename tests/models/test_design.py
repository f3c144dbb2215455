"""`design.minimize`. Tests of the search alone use a closed form in place of a solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxvi as vi
from jaxvi import design, games, traffic
from jaxvi.problems import networks

LBFGS = optax.lbfgs()


class Known(NamedTuple):
    x: Any
    converged: Any


def itself(params, start):
    return Known(params, jnp.bool_(True))


def walled(params, start):
    """It fails beyond x₀ = 1, with values that look good."""
    return Known(jnp.where(params[0] > 1, 3.0, params), params[0] <= 1)


def towards(goal):
    return lambda result, _: jnp.sum((result.x - goal) ** 2)


def firms(tax, start):
    return vi.solve(lambda q: 1 + tax - (10 - q.sum()) + q, vi.sets.NonNegative(), start, STEPS)


STEPS = vi.Projection(0.3)


def test_the_tax_that_brings_most_revenue():
    # Each firm makes (9 − tax) / 3.
    revenue = lambda sol, tax: -tax * sol.x.sum()
    best = design.minimize(revenue, firms, 1, start=jnp.ones(2), history=True, max_steps=20)
    assert best.converged and best.status is vi.Status.CONVERGED and best.residual <= 1e-6
    assert_allclose([best.params, best.loss, *best.equilibrium.x], [4.5, -13.5, 1.5, 1.5], 1e-6)
    assert best.losses.shape == best.residuals.shape == best.history.shape == (21,)
    assert_allclose(best.losses, -best.history * (9 - best.history) * 2 / 3, 1e-6)
    assert "CONVERGED" in repr(best) and "<table>" in best._repr_html_()

    capped = design.minimize(revenue, firms, 7.0, start=jnp.ones(2), upper=2.0, max_steps=20)
    assert capped.converged and capped.params == 2 and capped.steps == 0


def test_solves_start_from_the_last_one_unless_told_not_to():
    def counting(params, start):
        return Known(params, jnp.bool_(True)), Known(start[1].x + 1, jnp.bool_(True))

    start = (None, Known(jnp.zeros(()), None))
    run = lambda warm: design.minimize(
        lambda results, _: results[0].x ** 2,
        counting,
        1.0,
        optax.sgd(0.1),
        start=start,
        max_steps=5,
        warm_start=warm,
    )
    assert run(True).equilibrium[1].x == 7  # the call of its own, the start, and five steps
    assert run(False).equilibrium[1].x == 1


@pytest.mark.parametrize("optimizer", [None, LBFGS], ids=["default", "lbfgs"])
@pytest.mark.parametrize("seed", range(4))
def test_a_bounded_search_matches_scipy(seed, optimizer):
    rng = np.random.default_rng(seed)
    root, centre = rng.normal(size=(2, 8, 8))
    f = lambda x: ((root @ (x - centre[0])) ** 2).sum() + (x**4).sum() / 10
    lower, upper = np.array([-0.5, -np.inf] * 4), np.array([0.5, 0.1, np.inf, 0.3] * 2)
    expected = optimize.minimize(f, np.zeros(8), bounds=optimize.Bounds(lower, upper), tol=1e-13)
    bounds = {"lower": lower, "upper": upper}
    best = design.minimize(lambda r, _: f(r.x), itself, np.zeros(8), optimizer, **bounds)
    assert best.converged and best.evaluations < 100
    assert_allclose(best.params, expected.x, atol=1e-5)
    assert (np.diff(best.losses) <= 1e-9).all()


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(optax.cosine_decay_schedule(0.3, 30), weight_decay=0.1),
        optax.polyak_sgd(),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)),
        LBFGS,
    ],
    ids=["adamw", "polyak", "backtracking", "lbfgs"],
)
def test_without_bounds_or_failures_the_steps_are_those_of_optax(optimizer):
    f = lambda x: 30 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    x = jnp.array([-1.2, 1.0])
    best = design.minimize(lambda r, _: f(r.x), itself, x, optimizer, max_steps=12, history=True)

    @jax.jit
    @jax.numpy_dtype_promotion("standard")
    def step(x, state):
        value, grad = jax.value_and_grad(f)(x)
        update = optax.with_extra_args_support(optimizer).update
        move, state = update(grad, state, x, value=value, grad=grad, value_fn=f)
        return x + move, state

    state = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), optimizer.init(x))
    for found in best.history:
        assert_allclose(found, x, rtol=1e-8)
        x, state = step(x, state)
    assert best.status == vi.Status.MAX_STEPS and best.loss == best.losses.min()
    assert_allclose(f(best.params), best.loss)


@pytest.mark.parametrize("optimizer", [optax.sgd(0.9, 0.5), LBFGS], ids=["momentum", "lbfgs"])
def test_failed_solves_are_stepped_back_from(optimizer):
    run = lambda goal, x0: design.minimize(towards(goal), walled, x0, optimizer, history=True)
    inside = run(np.array([0.9, 0.0]), np.array([0.5, 0.1]))
    assert inside.converged and inside.failures > 0
    assert_allclose(inside.params, [0.9, 0], atol=1e-6)

    beyond = run(np.array([3.0, 3.0]), np.zeros(2))
    assert beyond.status == vi.Status.STALLED and beyond.equilibrium.converged
    assert (beyond.history[:, 0] <= 1).all() and beyond.params[0] > 0.999

    never = run(np.zeros(2), np.full(2, 2.0))
    assert never.status == vi.Status.NOT_FINITE and not never.equilibrium.converged
    assert never.steps == 0 and never.failures == 1 and (never.params == 2).all()
    assert "first parameters" in never.message


def test_the_optimiser_sees_only_the_gradients_of_accepted_points():
    """Its state after a real solver's failures is what Adam makes of the true gradients."""

    def root(a, start):  # there is none for a < 0
        return vi.solve(lambda x: x**2 - a, vi.sets.Reals(), start, STEPS, max_steps=2000)

    adam = optax.adam(1.5)
    best = design.minimize(towards(0.5), root, 1.0, adam, start=1.0, max_steps=8, history=True)
    assert best.failures > 0 and best.steps == 8
    state = adam.init(best.history[0])
    for a, following in zip(best.history[:-1], best.history[1:], strict=True):
        with jax.numpy_dtype_promotion("standard"):  # Optax's Adam needs it
            move, state = adam.update(1 - 0.5 / jnp.sqrt(a), state)
        cuts = np.log(move / (following - a)) / np.log(4)
        assert following > 0 and cuts == pytest.approx(round(cuts), abs=1e-3)


def test_a_gradient_that_is_not_finite_is_a_failure():
    loss = lambda r, _: jnp.sqrt(r.x)
    best = design.minimize(loss, itself, 1.0, optax.sgd(4.0), lower=0, max_steps=3)
    assert best.failures == 3 and best.params == pytest.approx(0.75**3)


def test_pytrees_in_float32_with_partial_bounds_and_progress(capsys):
    params = {"a": np.zeros((2, 2), np.float32), "b": (np.float32(0), np.zeros(3, np.float32))}
    loss = lambda r, _: sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(r.x))
    upper, seen = {"a": np.array([1, 5]), "b": (None, 0.5)}, []
    run = lambda progress: design.minimize(
        loss, itself, params, optax.sgd(0.4), upper=upper, progress=progress
    )
    best = run(lambda *step: seen.append(step))
    assert best.converged and best.params["a"].dtype == best.losses.dtype == np.float32
    assert_allclose(best.params["a"], [[1, 2], [1, 2]], atol=1e-3)
    assert_allclose(np.hstack(best.params["b"]), [2, 0.5, 0.5, 0.5], atol=1e-3)
    assert seen == list(enumerate(best.losses[: best.steps + 1].tolist()))
    run(None)
    assert capsys.readouterr().err == ""
    run(True)
    assert "loss 8.75" in capsys.readouterr().err


def test_many_starts_in_one_batch():
    loss = lambda r, _: (r.x[0] ** 2 - 0.25) ** 2 + r.x[1] ** 2
    run = lambda x0, low: design.minimize(loss, walled, x0, optax.sgd(0.4), lower=low, upper=3)
    starts, lows = jnp.array([[0.8, 1], [-0.8, 1], [2, 0], [0, 0]]), jnp.array([-1.0, -1, -1, 4])
    batch = jax.vmap(run)(starts, lows)
    assert batch.status.tolist() == [0, 0, vi.Status.NOT_FINITE, vi.Status.INVALID_SETTING]
    assert_allclose(batch.params[:2], [[0.5, 0], [-0.5, 0]], atol=1e-5)
    alone = run(starts[1], -1.0)
    assert_allclose(batch.losses[1], alone.losses, atol=1e-14)
    assert batch.evaluations[1] == alone.evaluations and "2 CONVERGED" in repr(batch)


def test_new_numbers_compile_nothing(caplog):
    def run(scale, steps):
        revenue = lambda sol, tax: -scale * tax * sol.x.sum()
        options = {"start": jnp.ones(2), "upper": 9 * scale, "max_steps": steps}
        return design.minimize(revenue, firms, scale, optax.adam(scale), **options)

    run(1.5, 3)
    with jax.log_compiles():
        assert run(2.5, 3).steps == 3
    assert "Compiling" not in caplog.text


def test_the_default_search_steps_back_from_failures():
    run = lambda goal: design.minimize(towards(np.array(goal)), walled, np.array([0.9, 4.0]))
    inside, beyond = run([0.999, 0.0]), run([3.0, 4.0])
    assert inside.converged
    assert_allclose(inside.params, [0.999, 0], atol=1e-6)
    assert beyond.status == vi.Status.STALLED and beyond.equilibrium.converged and beyond.failures
    assert_allclose(beyond.params, [1, 4], atol=1e-5)


def test_a_plain_start_costs_no_solve_of_its_own():
    def watched(tax, start):
        assert isinstance(tax, jax.core.Tracer)
        return firms(tax, start)

    best = design.minimize(lambda sol, tax: -tax * sol.x.sum(), watched, 1.0, start=[1, 1])
    assert best.converged and best.params == pytest.approx(4.5)


def planted(seed):
    """A convex problem in 8 variables whose minimum lies on three kinks and two of three limits.

    The second limit has a kink there too. The linear term is chosen to meet the KKT conditions.
    """
    rng = np.random.default_rng(seed)
    best, kinks, normals = rng.normal(size=8), rng.normal(size=(4, 8)), rng.normal(size=(3, 8))
    multipliers, sides = np.append(rng.uniform(0.5, 2, 2), 0), rng.uniform(-0.8, 0.8, 4)
    linear = -sides[:3] @ kinks[:3] - multipliers @ normals - multipliers[1] * sides[3] * kinks[3]
    slack, second = np.array([0, 0, 1.0]), np.array([0, 1.0, 0])

    def loss(result, _):
        d = result.x - best
        return linear @ d + d @ d + jnp.abs(kinks[:3] @ d).sum()

    def limits(result, _):
        d = result.x - best
        return normals @ d + d @ d / 10 - slack + second * jnp.abs(kinks[3] @ d)

    return loss, limits, best, multipliers


@pytest.mark.parametrize("seed", range(6))
def test_a_planted_minimum_on_kinks_is_found_from_an_infeasible_start(seed):
    loss, limits, best, multipliers = planted(seed)
    x0 = np.full(8, 5.0)
    assert limits(Known(x0, True), x0).max() > 0
    found = design.minimize(loss, itself, x0, constraints=limits)
    assert found.converged and found.residual <= 1e-6 and found.constraints.max() <= 1e-6
    assert_allclose(found.params, best, atol=1e-5)
    assert_allclose(found.multipliers, multipliers, atol=1e-4)
    assert_allclose(found.constraints, limits(found.equilibrium, found.params), atol=1e-12)
    assert found.multipliers[2] == 0


def test_a_kink_that_is_no_minimum_is_not_called_one():
    """From a start on the ridge, every step along an axis goes uphill."""
    loss = lambda r, _: 100 * jnp.abs(r.x[0] - r.x[1]) + (r.x[0] + r.x[1] - 6) ** 2 / 100
    best = design.minimize(loss, itself, np.ones(2))
    assert best.converged
    assert_allclose(best.params, [3, 3], atol=1e-4)


@pytest.mark.parametrize(
    "optimizer", [None, LBFGS, optax.adam(0.05)], ids=["default", "lbfgs", "adam"]
)
def test_named_constraints_and_their_multipliers(optimizer):
    def run(radius, floor):
        def limits(result, params):
            return {"disc": result.x @ result.x - radius**2, "floors": floor - params}

        options = {"constraints": limits, "max_steps": 3000}
        return design.minimize(towards(np.array([3.0, 4])), itself, x0, optimizer, **options)

    x0 = np.array([2.0, -1])
    # The least loss is (5 − r)², whose slope in r² is 1 − 5/r.
    best = run(1.0, np.array([0, -np.inf]))
    assert best.converged and "multipliers" in repr(best)
    assert_allclose([*best.params, best.multipliers["disc"]], [0.6, 0.8, 4], atol=2e-5)
    assert best.multipliers["floors"].tolist() == [0, 0]

    impossible = run(1.0, np.array([2.0, 0]))
    assert impossible.status == vi.Status.EMPTY_SET and "constraints" in impossible.message
    assert impossible.residual > 0.5 and 1 <= impossible.params[0] <= 2


@pytest.mark.parametrize("goal", [(3.0, 4.0), (0.1, 0.1), (-0.3, 0.4)])
def test_two_inequalities_make_an_equality(goal):
    """Their multipliers can grow together, which must not pass for a kink."""
    circle = lambda r, _: jnp.stack([r.x @ r.x - 1, 1 - r.x @ r.x])
    best = design.minimize(towards(np.array(goal)), itself, np.array([2.0, -1]), constraints=circle)
    length = np.linalg.norm(goal)
    assert best.converged
    assert_allclose(best.params, goal / length, atol=1e-5)
    assert best.multipliers[0] - best.multipliers[1] == pytest.approx(length - 1, abs=1e-5)


def test_a_batch_of_limits_on_a_follower_with_a_kink():
    """The follower answers y = max(x, 0). The loss is (x − 1)² + 4y, with x + y ≥ floor."""
    follower = lambda x, start: vi.solve(lambda y: y - x, vi.sets.NonNegative(), start, STEPS)

    def run(floor):
        loss, limit = lambda s, x: (x - 1) ** 2 + 4 * s.x, lambda s, x: floor - x - s.x
        return design.minimize(loss, follower, -2.0, start=0.0, constraints=limit, upper=3)

    batch = jax.vmap(run)(jnp.array([-1.0, 4, 7]))
    assert batch.status.tolist() == [0, 0, vi.Status.EMPTY_SET]
    assert_allclose(batch.params, [0, 2, 3], atol=2e-6)
    assert_allclose(batch.equilibrium.x, [0, 2, 3], atol=2e-6)
    assert_allclose(batch.multipliers[:2], [0, 3], atol=1e-5)


def test_many_parameters_take_a_constraint_in_float32():
    goal = np.linspace(0, 1, 500, dtype=np.float32)
    budget = lambda _, params: params.mean() - 0.25
    best = design.minimize(towards(goal), itself, np.zeros_like(goal), constraints=budget)
    assert best.converged and best.multipliers.dtype == np.float32
    assert_allclose(best.params, goal - 0.25, atol=2e-3)
    assert best.multipliers == pytest.approx(250, rel=0.01)


@pytest.mark.slow
def test_the_least_tax_that_caps_the_emissions_of_a_game():
    """Firm 1 makes (10 − 2t)/3 and firm 2 makes (7 + t)/3, until firm 1 leaves at t = 5."""

    def taxed(tax, start):
        costs = lambda q: (jnp.array([1 + tax, 2.0]) - (10 - q.sum())) * q
        return games.solve(costs, vi.sets.NonNegative(), start)

    options = {"start": np.ones(2), "constraints": lambda eq, _: eq.x[0] - 2, "lower": 0}
    best = design.minimize(lambda eq, _: -eq.x.sum(), taxed, 0.0, **options)
    assert best.converged and best.equilibrium.costs.shape == (2,)
    assert_allclose([best.params, best.multipliers, *best.equilibrium.x], [2, 0.5, 2, 3], 1e-6)


@pytest.mark.slow
def test_a_second_best_toll_under_a_cap_on_revenue():
    """Under the toll t, Braess's short cut carries s = 2 − 2t/13. Trips cost 498 + 14s + 6.5s²."""
    net = networks.braess()
    tolled = lambda toll, start: traffic.assign(net, tolls=toll * np.eye(5)[3], start=start)
    cap = lambda eq, toll: toll * eq.flows[3] - 44 / 13
    best = design.minimize(
        lambda eq, _: eq.total_cost, tolled, 5.0, constraints=cap, lower=0, upper=6
    )
    assert best.converged
    assert_allclose([best.params, best.multipliers], [2, (14 + 22) * 2 / 18], 1e-5)


@pytest.mark.slow
def test_a_toll_removes_braess_paradox_and_counts_reveal_the_demand():
    net = networks.braess()

    def assigned(params, start):
        tolls = jnp.zeros(5).at[3].set(params["toll"])
        return traffic.assign(net, tolls=tolls, demand=params["trips"], start=start)

    def run(cost, misfit, lower, upper):
        def loss(eq, _):
            return cost * eq.total_cost + misfit * jnp.sum((eq.flows - counts) ** 2)

        first = {"toll": 1.0, "trips": 5.0}
        return design.minimize(loss, assigned, first, lower=lower, upper=upper)

    counts = np.array([3.5, 2.5, 2.5, 1, 3.5])  # of six trips, under a toll of 6.5
    tolled = run(1.0, 0.0, {"toll": 0, "trips": 6}, {"toll": 30, "trips": 6})
    assert tolled.converged and tolled.params["toll"] >= 13 - 1e-6
    assert tolled.equilibrium.status is vi.Status.CONVERGED
    assert tolled.loss == pytest.approx(498) and len(tolled.equilibrium.paths) == 2
    fitted = run(0.0, 1.0, {"toll": 0, "trips": 1}, {"toll": 30, "trips": 20})
    assert_allclose([fitted.params["toll"], fitted.params["trips"]], [6.5, 6], atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": None}, "loss must be a function"),
        ({"loss": lambda r, _: r.x}, r"loss returned shape \(2,\)"),
        ({"equilibrium": lambda p, _: p}, "returned an array.*whole result"),
        ({"params": [1.0, np.nan]}, "params must be finite.*index 1"),
        ({"params": {}}, "params has no entries"),
        ({"optimizer": optax.adam}, "not an Optax optimiser"),
        ({"lower": [0, 0, 0]}, r"lower has shape \(3,\), but params has shape \(2,\)"),
        ({"lower": np.nan}, "lower must be finite or -inf"),
        ({"lower": [0, 2], "upper": 1}, "upper − lower must be zero or more.*index 1"),
        ({"constraints": [1.0]}, "constraints must be a function"),
        ({"constraints": lambda r, _: r.x <= 1}, "dtype bool.*spending - budget"),
        ({"constraints": lambda r, _: None}, "constraints returned None"),
        ({"constraints": lambda r, _: {"cap": "high"}}, "constraints returned a str"),
        ({"max_steps": 2.5}, "max_steps must be an integer"),
        ({"tol": -1}, "tol must be zero or more"),
    ],
)
def test_bad_input_is_named(changes, message):
    good = {"loss": towards(0), "equilibrium": itself, "params": np.ones(2)}
    with pytest.raises(ValueError, match=message):
        design.minimize(**good | changes)
