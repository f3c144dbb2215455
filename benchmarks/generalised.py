"""Generalised Nash games from Facchinei and Kanzow's collection, posed with `private`.

The numbers are those of the repository andrespty/GNEProblems. A result is judged by each player's
own best response, which SciPy's SLSQP looks for from the result and from two other starts.
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxvi as vi
from benchmarks.common import header, row
from jaxvi import games

STARTS = 0.1, 1.0, 10.0
ACCURACY = 1e-6


def switching(name):
    """Ten users share a router's buffer."""
    powers, lower, upper = np.ones(10, int), np.full(10, 0.01), np.ones(10)
    private = [lambda x: x.sum(keepdims=True) - 1] * 10
    if name != "A14":
        lower[0], upper[0], private[0] = 0.3, 0.5, None
    if name == "A2":
        powers[1:5], upper[8:] = 2, (0.06, 0.05)
        private[4:6] = [lambda x: jnp.stack([x.sum() - 1, 0.99 - x.sum()])] * 2

    def costs(x):
        return -x / x.sum() * jnp.where(powers == 1, 1 - x.sum(), (1 - x.sum()) ** 2)

    return costs, private, (1,) * 10, lower, upper


def quadratic(name):
    """Three players with costs ½ xᵢᵀAᵢxᵢ + xᵢᵀ(Bᵢx₋ᵢ + bᵢ)."""
    A = [[20, 5, 3], [5, 5, -5], [3, -5, 15]], [[11, -1], [-1, 9]], [[48, 39], [39, 53]]
    B = (
        [[-6, 10, 11, 20], [10, -4, -17, 9], [15, 8, -22, 21]],
        [[20, 1, -3, 12, 1], [10, -4, 8, 16, 21]],
        [[10, -2, 22, 12, 16], [9, 19, 21, -4, 20]],
    )
    b = np.array([1, -1, 1, 1, 0, -1, 2])
    if name == "A5":
        A = [[20, 6, 0], [6, 6, -1], [0, -1, 8]], [[11, 1], [1, 7]], [[28, 14], [14, 29]]
        B = (
            [[-1, -2, -4, -3], [0, -3, 0, -4], [0, 1, 9, 6]],
            [[-1, 0, 0, -7, 4], [-2, -3, 1, 4, 11]],
            [[-4, 0, 9, -7, 4], [-3, -4, 6, 4, 11]],
        )
    if name == "A6":
        B = (
            [[-2, 0, 1, 2], [1, -4, -7, 9], [3, 8, 22, 21]],
            [[-2, 1, -3, 12, -1], [0, -4, 8, 16, 21]],
            [[1, -7, 22, -12, 16], [2, -9, 21, 1, 21]],
        )
        b = np.array([1, -2, -3, 1, 2, 1, -2])
    own, M = np.repeat(np.arange(3), (3, 2, 2))[None] == np.arange(3)[:, None], np.zeros((7, 7))
    for mine, square, others in zip(own, A, B, strict=True):
        M[np.ix_(mine, mine)], M[np.ix_(mine, ~mine)] = np.array(square) / 2, others
    curved, sign = name in ("A4", "A6"), 1 if name in ("A4", "A5") else -1

    def costs(x):
        added = jnp.array([x[3], x[4], 0, x[5], 0, 0, x[0]]) ** 2 if curved else 0
        return own.astype(float) @ (x * (M @ x + b + added * x / 2))

    def first(x):
        total, limit = x.sum() if name == "A5" else x[:3].sum(), 3.7 if name == "A6" else 5
        rows = [total - 20, x[0] + x[1] - x[2] - x[3] + x[6] - limit]
        return jnp.stack(rows + [x[0] ** 4 + x[5] * x[1] - x[3] - 2] * (name == "A6"))

    def second(x):
        rows = [x[3] + sign * x[4] - x[1] - x[2] + x[5] - 7]
        return jnp.stack(rows + [(x[3] - 2) ** 2 + x[4] ** 2 - x[0] ** 2 - 0.75] * (name == "A6"))

    def third(x):
        more = [2 * x[5] ** 2 - (x[6] - 2) ** 2 - x[3] * x[5] - 1.5] * (name == "A6")
        return jnp.stack([x[6] - x[0] - x[2] + x[3] - 4, *more])

    lower = {"A3": -10.0, "A5": 0.0}.get(name, 1.0)
    return costs, [first, second, third], (3, 2, 2), np.full(7, lower), np.full(7, 10.0)


def a8(_):
    costs = lambda x: jnp.stack([-x[0], (x[1] - 0.5) ** 2, (x[2] - 1.5 * x[0]) ** 2])
    g = lambda x: jnp.stack([x[0] + x[1] - 1, x[2] - x[0] - x[1]])
    return costs, [g, g, None], (1, 1, 1), np.zeros(3), np.array([100.0, 100, 2])


def a11(_):
    costs, g = lambda x: (x - np.array([1, 0.5])) ** 2, lambda x: x.sum(keepdims=True) - 1
    return costs, [g, g], (1, 1), np.zeros(2), np.ones(2)


PROBLEMS = {"A1": switching, "A2": switching, **dict.fromkeys(["A3", "A4", "A5", "A6"], quadratic)}
PROBLEMS |= {"A8": a8, "A11": a11, "A14": switching}


def regret(x, costs, private, sizes, lower, upper):
    """The most that any player breaks its constraints by, or can gain beside its cost."""
    worst, ends = 0.0, itertools.pairwise(np.cumsum([0, *sizes]))
    for player, ((a, b), g) in enumerate(zip(ends, private, strict=True)):
        whole = lambda y, a=a, b=b: np.r_[x[:a], y, x[b:]]
        cost = lambda y, whole=whole, player=player: np.asarray(costs(whole(y)))[player]
        slack = lambda y, whole=whole, g=g: -np.asarray(g(whole(y))) if g else np.ones(1)
        box, now = np.stack([lower[a:b], upper[a:b]], 1), cost(x[a:b])
        worst = max(worst, -slack(x[a:b]).min())
        for start in x[a:b], box.mean(1), box[:, 0]:
            rule = {"type": "ineq", "fun": slack}
            best = minimize(cost, start, method="SLSQP", bounds=box, constraints=rule, tol=1e-12)
            if slack(best.x).min() >= -1e-10:
                worst = max(worst, (now - best.fun) / (1 + abs(now)))
    return worst


def judge(name):
    costs, private, sizes, lower, upper = PROBLEMS[name](name)
    split = lambda v: tuple(np.split(v, np.cumsum(sizes)[:-1]))
    flat = lambda fn: fn and (lambda x: fn(jnp.concatenate(x)))
    box, jitted = vi.sets.Box(split(lower), split(upper)), [g and jax.jit(g) for g in private]
    results = [
        games.solve(flat(costs), box, split(np.full(len(lower), x0)), private=[*map(flat, private)])
        for x0 in STARTS
    ]
    regrets = [
        regret(np.concatenate(eq.x), jax.jit(costs), jitted, sizes, lower, upper)
        for eq in results
        if eq.converged
    ]
    counts = len(regrets), sum(r <= ACCURACY for r in regrets)
    steps = ", ".join(str(eq.steps) for eq in results)
    row(name, len(sizes), *counts, f"{max(regrets, default=np.nan):.0e}", steps)


def main():
    jax.config.update("jax_enable_x64", True)
    columns = "problem", "players", "converged", "confirmed", "largest regret", "steps"
    header(f"From every variable at each of {STARTS}.", *columns)
    for name in sys.argv[1:] or PROBLEMS:
        judge(name)


if __name__ == "__main__":
    main()
