"""`vi.solutions` on random bimatrix games, beside Nashpy and beside plain random starts.

Each method is judged by the share that it finds of the equilibria from enumerating supports.
"""

import importlib.util
import itertools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi as vi
from benchmarks.common import header, row

STARTS = 100


def kehoe():
    """F, K and a start for Kehoe's economy, in its four prices and two activity levels."""
    shares = np.array(
        [
            [0.52, 0.86, 0.5, 0.06],
            [0.4, 0.1, 0.2, 0.25],
            [0.04, 0.02, 0.2975, 0.0025],
            [0.04, 0.02, 0.0025, 0.6875],
        ]
    )
    owned, activities = np.array([5.0, 5, 40, 40]), np.array([[6.0, -1, -4, -1], [-1, 3, -1, -1]])

    def F(z):
        prices, levels = z[:4], z[4:]
        supply = owned + levels @ activities - shares @ (owned * prices) / prices
        return jnp.concatenate([supply, -activities @ prices])

    K = vi.sets.Product(vi.sets.Simplex(), vi.sets.NonNegative(), sizes=(4, 2))
    return F, K, jnp.array([0.4, 0.3, 0.2, 0.1, 1, 1])


def by_supports(A, B):
    """All equilibria of a nondegenerate game with these square payoff matrices."""
    n, found = len(A), []

    def mix(M, rows, columns):
        k, p = len(rows), np.zeros(n)
        system = np.block([[M[np.ix_(rows, columns)], -np.ones((k, 1))], [np.ones(k), 0]])
        *p[list(columns)], value = np.linalg.solve(system, np.eye(k + 1)[k])
        return p if p.min() >= 0 and (M @ p).max() <= value + 1e-12 else None

    for k in range(1, n + 1):
        for rows, columns in itertools.product(itertools.combinations(range(n), k), repeat=2):
            if (q := mix(A, rows, columns)) is not None and (
                p := mix(B.T, columns, rows)
            ) is not None:
                found.append([p, q])
    return np.array(found)


def methods(n):
    K, x0 = vi.sets.Simplex(np.ones(2)), np.full((2, n), 1 / n)
    starts = np.random.default_rng(0).dirichlet(np.ones(n), (STARTS, 2))

    def F(x, A, B):
        return -jnp.stack([A @ x[1], x[0] @ B])

    def of(search):
        search = jax.jit(search)

        def call(A, B):
            found = search(A, B)
            return np.asarray(found.x)[np.asarray(found.converged)]

        return call

    yield "`vi.solutions`", of(lambda *game: vi.solutions(F, K, x0, 24, args=game, starts=STARTS))
    plain = lambda *game: jax.lax.map(lambda x0: vi.solve(F, K, x0, args=game), starts)
    yield "`vi.solve` from random starts", of(plain)
    if importlib.util.find_spec("nashpy"):
        import nashpy

        for name in "support_enumeration", "vertex_enumeration", "lemke_howson_enumeration":
            yield (
                f"Nashpy, `{name}`",
                lambda *game, name=name: list(getattr(nashpy.Game(*game), name)()),
            )


def compare(n, count):
    played = np.random.default_rng(n).normal(size=(count, 2, n, n))
    every, ours = [by_supports(*game) for game in played], None
    for name, method in methods(n):
        start = time.process_time()
        method(*played[0])
        first = time.process_time()
        found = [method(*game) for game in played]
        seconds = (time.process_time() - first) / count
        hits = [
            any(
                np.shape(x[0]) == np.shape(x[1]) == (n,) and np.allclose(x, one, atol=1e-6)
                for x in own
            )
            for own, all_ in zip(found, every, strict=True)
            for one in all_
        ]
        ours, compiling = ours or seconds, max(first - start - seconds, 0)
        cells = f"{1e3 * seconds:.1f}", f"{seconds / ours:.1f}", f"{compiling:.1f}"
        row(f"{n} × {n}", name, f"{sum(hits)} of {len(hits)}", *cells)


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", category=RuntimeWarning, module="nashpy")
    columns = "game", "method", "found", "CPU ms a game", "this / jaxvi", "compile, s"
    header(f"Normal payoffs, and {STARTS} starts.", *columns)
    compare(4, 100)
    compare(6, 20)
    if not importlib.util.find_spec("nashpy"):
        print("\nNashpy was skipped: pip install nashpy")


if __name__ == "__main__":
    main()
