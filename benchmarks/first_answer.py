"""The wait for a first answer with its gradient under `jit`, for eleven kinds of problem.

Each job runs in a fresh process. Its CPU time to trace, compile and run is set beside that of
Optimistix's Newton method on the Cournot market. The count of StableHLO operations has no noise,
and a test holds some of those. `python -m benchmarks.first_answer simplex grid` runs some jobs.
"""

import importlib.util
import re
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi as vi
from benchmarks import generated
from benchmarks.common import apart, header, row
from jaxvi import games, sets

MARKET, FIRMS, COSTS = generated.cournot(1)
JOBS = {}


def job(make):
    """`make(generator)` gives a function from parameters to a solution, and its parameters."""
    JOBS[make.__name__] = make
    return make


def shifted(F, K, x0, solver=None):
    return lambda q: vi.solve(lambda x: F(x) + q, K, x0, solver).x


def matrix(rng, n):
    return generated.monotone(rng, n, n=n) + 0.1 * np.eye(n)


@job
def extragradient(_):
    return shifted(lambda q: MARKET(q, 0), sets.NonNegative(), FIRMS, vi.Extragradient()), COSTS[0]


@job
def cournot(_):
    return shifted(lambda q: MARKET(q, 0), sets.NonNegative(), FIRMS), COSTS[0]


@job
def simplex(rng):
    M = matrix(rng, 8)
    return shifted(lambda x: M @ x + x**3, sets.Simplex(), np.full(8, 1 / 8)), rng.normal(size=8)


@job
def curved(rng):
    K = sets.Inequalities(lambda x: jnp.stack([x @ x - 1, x[0] ** 2 - x[1]]))
    return shifted(jnp.asarray(matrix(rng, 5)).__matmul__, K, np.zeros(5)), 3 * rng.normal(size=5)


@job
def polyhedron(rng):
    M, K = matrix(rng, 6), sets.Polyhedron(rng.normal(size=(4, 6)), np.ones(4))
    return shifted(lambda x: M @ x + x**3, K, np.zeros(6)), 3 * rng.normal(size=6)


def layer(rng, F, K, n):
    return jax.vmap(shifted(F, K, np.zeros(n))), rng.normal(size=(32, n))


@job
def box_layer(rng):
    M = matrix(rng, 100)
    return layer(rng, lambda x: M @ x + jnp.tanh(x), sets.Box(-1, 1), 100)


@job
def lcp_batch(rng):
    M = matrix(rng, 12)
    return layer(rng, lambda x: M @ x, sets.NonNegative(), 12)


@job
def game(_):
    def outputs(cost):
        losses, cap = lambda q: q * (cost + q.sum() - 10), lambda q: q.sum() - 4
        return games.solve(losses, sets.NonNegative(), np.ones(3), shared=cap).x

    return outputs, np.arange(1.0, 4)


@job
def grid(_):
    def F(u):
        bends = sum(jnp.diff(u, 2, axis, prepend=0.0, append=0.0) for axis in (0, 1))
        return u**3 - bends

    return shifted(F, sets.Box(0, 0.2), np.zeros((40, 40))), np.full((40, 40), -0.02)


@job
def qp_layer(rng):
    M, K = matrix(rng, 30), sets.Polyhedron(rng.normal(size=(30, 30)), np.ones(30))
    return layer(rng, lambda x: (M + M.T) @ x, K, 30)


@job
def nested(_):
    """A Stackelberg leader, whose mapping differentiates its followers' equilibrium."""
    followers = shifted(lambda q: q.sum() + q - 10, sets.NonNegative(), np.ones(2))

    def leader(cost):
        loss = lambda own: (own * (own + followers(cost + own).sum() - 9)).sum()
        return vi.solve(jax.grad(loss), sets.NonNegative(), np.ones(1)).x

    return leader, np.array([1.0, 2.0])


def peer(_):
    from benchmarks.newton import optimistix

    return optimistix(MARKET, jnp.asarray(FIRMS), "Newton"), COSTS[0]


def lowered(name):
    solve, data = JOBS.get(name, peer)(np.random.default_rng(0))
    return jax.jit(jax.value_and_grad(lambda data: jnp.sum(solve(data) ** 2))).lower(data), data


def operations(program):
    return len(re.findall(r"\bstablehlo\.(?!return|constant)", program.as_text()))


def measure(name):
    if name not in JOBS:
        importlib.import_module("optimistix")  # imports are not timed
    jax.block_until_ready((jnp.ones(1), vi.solve))
    start = time.process_time()
    program, data = lowered(name)
    gradient = jax.block_until_ready(program.compile()(data))[1]
    seconds = time.process_time() - start
    assert np.isfinite(gradient).all(), f"{name} did not converge"
    return seconds, operations(program)


def main():
    unit = np.nan
    header("A ratio below 1 favours jaxvi.", "job", "CPU s", "operations", "jaxvi / Optimistix")
    if importlib.util.find_spec("optimistix"):
        unit, count = sorted(apart(measure, "peer")[0] for _ in range(3))[1]
        row("Optimistix", f"{unit:.1f}", count, 1)
    for name in sys.argv[1:] or JOBS:
        seconds, count = apart(measure, name)[0]
        row(name, f"{seconds:.1f}", count, f"{seconds / unit:.1f}")


if __name__ == "__main__":
    main()
