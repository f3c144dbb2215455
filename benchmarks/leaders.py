"""`design.minimize` beside SciPy's SLSQP, on leaders whose followers are at an equilibrium.

SLSQP gets jaxvi's own values and gradients from one compiled function, with the same warm starts,
and a tolerance on the loss of 1e-12. `design.minimize` runs under `jit`, with no settings. A run
"reaches" a problem if it meets the constraints to 1e-6 and has the best known loss to five digits:
MacMPEC's, or else the lower of the two found. Times are CPU times, without compilation.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxvi as vi
from benchmarks.common import header, row
from jaxvi import design, traffic
from jaxvi.problems import networks


class Leader(NamedTuple):
    loss: Callable
    equilibrium: Callable
    constraints: Callable
    x0: Any
    start: Any
    lower: Any = 0.0
    upper: Any = np.inf
    best: float = np.inf


def follower(loss, F, size, x0, limits=lambda x, y: jnp.zeros(0), most=np.inf, **more):
    """A leader who picks x, and followers whose y solves F(x, y) between 0 and `most`."""
    return Leader(
        lambda sol, x: loss(x, sol.x),
        lambda x, start: vi.solve(lambda y: F(x, y), vi.sets.Box(0, most), start),
        lambda sol, x: jnp.atleast_1d(limits(x, sol.x)),
        jnp.array(x0, float),
        np.ones(size),
        **more,
    )


def outrata(weights, best):
    """Outrata's problems differ in how they weigh the followers' two multipliers and x."""

    def F(x, y):
        (t,), (a, b, u, v) = x, y
        first = (1 + t / 5 + 2 * v) * a - 0.333 * u - 1.333 * t - 3
        second = (1 + t / 10 + 2 * v) * b + u - t
        return jnp.stack([first, second, 0.333 * a - b + 1 - t / 10, 9 + t / 10 - a * a - b * b])

    def loss(x, y):
        terms = jnp.stack([y[0] - 3, y[1] - 4, y[2] - 1, y[3], y[3] - 1, x[0]])
        return jnp.array([1.0, 1.0, *weights]) @ terms**2 / 2

    return follower(loss, F, 4, [0], upper=10.0, best=best)


def stackelberg(elasticity, capacity, best):
    """Murphy, Sherali and Soyster's five firms, of which the first leads."""
    costs, powers = np.array([10.0, 8, 6, 4, 2]), 1 / np.array([1.2, 1.1, 1, 0.9, 0.8])
    price = lambda total: (5000 / total) ** (1 / elasticity)

    def F(x, y):
        total = x[0] + y.sum()
        return costs[1:] + y / 5 ** powers[1:] - price(total) * (1 - y / total / elasticity)

    def loss(x, y):
        production = costs[0] * x[0] + x[0] ** (1 + powers[0]) / (1 + powers[0]) / 5 ** powers[0]
        return production - x[0] * price(x[0] + y.sum())

    return follower(loss, F, 4, [capacity / 2], most=capacity, upper=capacity, best=best)


def resources():
    """Two divisions share 40 units of resources, and each makes two goods."""
    needs, aims = np.array([[0.4, 0.7], [0.6, 0.3]]), np.array([[4.0, 13], [35, 2]])

    def F(x, y):
        made, prices = y.reshape(2, 2, 2)
        return jnp.stack([made - aims + prices @ needs, x.reshape(2, 2) - made @ needs.T]).ravel()

    def loss(x, y):
        sold = y[:2] + y[2:4]
        return sold @ (sold - np.array([200.0, 160]))

    most, upper = np.array([20, 20, 40, 40, *[np.inf] * 4]), np.array([10.0, 5, 15, 20])
    limit = lambda x, y: x.sum() - 40
    return follower(loss, F, 8, [5, 5, 15, 15], limit, most, upper=upper, best=-6600.0)


def bard():
    rows = np.array([[-2.0, 1], [3, -4]])

    def F(x, y):
        room = jnp.stack([x @ x - 2 * x[0] + 3, x[1] - 4]) + rows @ y[:2]
        return jnp.concatenate([jnp.stack([2 * y[0], -5.0]) - y[2:] @ rows, room])

    loss = lambda x, y: y[1] ** 2 - 4 * y[0] - x[0] ** 2 - 3 * x[1]
    return follower(loss, F, 4, [0.2, 1.5], lambda x, y: x[0] ** 2 + 2 * x[1] - 4, best=-12.6787)


def generated(n, size, limits):
    """Quadratic losses over a monotone LCP, from a seed. A typical minimum is on several kinks."""

    def make(seed):
        A, B, N, C, D, q, aim, x0 = (
            jax.random.normal(jax.random.fold_in(jax.random.key(seed), i), shape)
            for i, shape in enumerate(
                [(size, size)] * 2
                + [(size, n), (limits, n), (limits, size), (size,), (n + size,), (n,)]
            )
        )
        M = A @ A.T / size + (B - B.T) / (2 * size**0.5) + 0.3 * np.eye(size)
        loss = lambda x, y: jnp.sum((jnp.concatenate([x / 2, y + 1]) - aim) ** 2) / 2
        caps = lambda x, y: C @ x + D @ y / 2 + x @ x / 10 - 1
        problem = follower(loss, lambda x, y: M @ y + N @ x + q, size, [0], caps)
        return problem._replace(x0=jnp.clip(x0, -2, 2), lower=-2.0, upper=2.0)

    return make


def tolls():
    """Ten tolls in a town of 80 links, whose revenue is capped at a share of the total cost."""
    town = networks.two_way_grid(seed=3, side=5, pairs=12).network
    roads = traffic.BPR(free_flow_time=town.cost.constant / 100, capacity=40)
    untolled = traffic.assign(town, cost=roads)
    total = lambda tolls: traffic.assign(town, cost=roads, tolls=tolls).total_cost
    links, percent = np.argsort(jax.grad(total)(jnp.zeros(80)))[:10], untolled.total_cost / 100

    def tolled(x, start):
        return traffic.assign(town, cost=roads, tolls=jnp.zeros(80).at[links].set(x), start=start)

    def make(cap):
        revenue = lambda eq, x: (x @ eq.flows[links] / percent - cap)[None]
        loss = lambda eq, _: eq.total_cost / percent - 100
        return Leader(loss, tolled, revenue, np.zeros(10), untolled, upper=20.0)

    return make


def with_jaxvi(make):
    @jax.jit
    def run(case):
        p = make(case)
        options = {"constraints": p.constraints, "lower": p.lower, "upper": p.upper}
        found = design.minimize(p.loss, p.equilibrium, p.x0, start=p.start, **options)
        return found.loss, found.constraints.max(initial=0), found.converged, found.evaluations

    return lambda case: jax.device_get(run(case))


def with_slsqp(make):
    @jax.jit
    def evaluate(case, x, start):
        def values(x):
            p = make(case)
            result = p.equilibrium(x, start)
            found = jnp.append(p.loss(result, x), p.constraints(result, x))
            return found, (found, getattr(result, "x", result), result.converged)

        return jax.jacrev(values, has_aux=True)(x)

    def run(case):
        p, known = make(case), {}
        start = p.start

        def at(x):
            nonlocal start
            if x.tobytes() not in known:
                slopes, (found, following, converged) = evaluate(case, x, start)
                start = following if converged else start
                known[x.tobytes()] = np.array(found), np.array(slopes)
            return known[x.tobytes()]

        x0 = np.array(p.x0)
        limits = {"type": "ineq", "fun": lambda x: -at(x)[0][1:], "jac": lambda x: -at(x)[1][1:]}
        found = optimize.minimize(
            lambda x: at(x)[0][0],
            x0,
            jac=lambda x: at(x)[1][0].copy(),
            method="SLSQP",
            bounds=optimize.Bounds(p.lower, p.upper),
            constraints=[limits] * (len(at(x0)[0]) > 1),
            options={"ftol": 1e-12, "maxiter": 200},
        )
        return found.fun, at(found.x)[0][1:].max(initial=0), found.success, len(known)

    return run


def measured(method, make, cases):
    """A row for each case: the loss, the violation, the verdict, the solves and the CPU time."""
    run, rows = method(make), []
    run(cases[0])
    for case in cases:
        begun = time.process_time()
        rows.append([*run(case), time.process_time() - begun])
    return np.array(rows, float)


def compare(name, *families):
    """Each family is a function that makes a problem, and the cases to give it."""
    best = np.array([make(case).best for make, cases in families for case in cases])
    ours, theirs = (
        np.vstack([measured(method, *family) for family in families])
        for method in (with_jaxvi, with_slsqp)
    )
    losses = [np.where(runs[:, 1] <= 1e-6, runs[:, 0], np.inf) for runs in (ours, theirs)]
    best = np.where(best < np.inf, best, np.fmin(*losses))
    reached = [loss <= best + 1e-5 * np.maximum(np.abs(best), 1) for loss in losses]
    pair = lambda form, a, b: f"{a:{form}} / {b:{form}}"
    row(
        name,
        len(best),
        pair("d", *(hit.sum() for hit in reached)),
        pair(".0f", ours[:, 2].sum(), theirs[:, 2].sum()),
        pair(".0f", np.median(ours[:, 3]), np.median(theirs[:, 3])),
        f"{np.median(theirs[:, 4] / ours[:, 4]):.1f}",
    )


def main():
    jax.config.update("jax_enable_x64", True)
    columns = "reached", "said to have converged", "median solves", "SLSQP's time / jaxvi's"
    header("Each pair is jaxvi / SLSQP.", "problems", "number", *columns)
    weighings = [
        ((0.0, 0.0, 0.0, 0.0), 3.2077),
        ((1.0, 0.0, 0.0, 0.0), 3.4494),
        ((0.0, 10.0, 0.0, 0.0), 4.60425),
        ((1.0, 0.0, 1.0, 1.0), 6.59268),
    ]
    markets = zip(
        [1.0, 1.1, 1.3, 1.5, 1.7] * 2,
        [150.0] * 5 + [50.0, 40.0, 30.0, 25.0, 20.0],
        [-230.823, -129.912, -36.9331, -7.06178, -0.179046]  # noqa: RUF005
        + [-354.699, -241.442, -90.7491, -25.6982, -6.11671],
        strict=True,
    )
    compare(
        "MacMPEC",
        (lambda case: outrata(*case), weighings),
        (lambda case: stackelberg(*case), list(markets)),
        (lambda _: resources(), [0]),
        (lambda _: bard(), [0]),
    )
    compare("generated, 8 parameters", (generated(8, 15, 3), range(20)))
    compare("generated, 20 parameters", (generated(20, 40, 3), range(10)))
    compare("tolls under a cap on revenue", (tolls(), np.linspace(0.2, 2, 10)))


if __name__ == "__main__":
    main()
