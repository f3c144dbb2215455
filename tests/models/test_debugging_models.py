"""Finding what is wrong with a model: named rows, listings, diagnoses and progress."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi as vi
from jaxvi import diagnostics
from jaxvi._jax.pytree import replace
from jaxvi.sets import Box, Inequalities, Polyhedron, Product, Simplex

INF = np.inf
START = {"prices": np.ones(2), "wages": np.ones(2)}


def linear(x, A, b):
    """One program for every linear model, so that they share a compilation."""
    f = A @ jnp.concatenate([x["prices"], x["wages"]]) - b
    return {"prices": f[:2], "wages": f[2:]}


def solved(A, b, lower=-INF):
    K, args = Box(lower, INF), (np.array(A, float), np.array(b, float))
    return K, args, vi.solve(linear, K, START, vi.Newton(), args=args, tol=1e-9)


def findings(A, b, lower=-INF):
    K, args, sol = solved(A, b, lower)
    return {(f.kind, *f.names) for f in diagnostics.diagnose(linear, K, sol, args=args).findings}


def taken_for(x, status, **fields):
    """A result at a chosen point, which costs no solve."""
    return replace(vi.Solution(x, 0.0, 0, 0, None, None, None, np.int32(status)), **fields)


def test_a_failure_names_its_rows_alone_and_in_a_batch():
    good, bad = (solved(np.eye(4), [1, 2, 3, last])[2] for last in (4, np.nan))
    assert "worst rows" not in str(good)
    assert "wages[1]: F is nan" in str(bad) and "wages[0]" not in str(bad)
    batch = jax.tree.map(lambda *a: np.stack(a), good, bad, good)
    assert "2 CONVERGED" in str(batch) and "member [1]" in str(batch) and "wages[1]" in str(batch)
    assert len(batch) == 3 and str(batch[-2]) == str(bad) and len(batch[[0, 2]]) == 2
    assert [bool(member.converged) for member in batch] == [True, False, True]
    assert batch[:2][..., 1].status is vi.Status.NOT_FINITE and good and bad
    for wrong in 3, (0, 0):
        with pytest.raises(IndexError):
            batch[wrong]
    with pytest.raises(TypeError, match="not a batch"):
        good[0]


def test_linear_mistakes_are_named():
    A, pair = np.diag([1e-6, 1, 1e6, 1.0]), ("prices[1]", "wages[1]")
    assert findings(A, [1, 2, 3, 4]) == set()
    A[1, 3], A[3, 1] = -1, -1
    assert findings(A, [1, 2, 3, -2]) == {("repeat", *pair), ("not unique", *pair)}
    assert ("contradict", *pair) in findings(A, [1, 2, 3, 4])
    unused = np.eye(4)
    unused[2] = 1, 0, 0, 0
    assert ("unused", "wages[0]") in findings(unused, [1, 2, 5, 4])
    assert ("runs off", "wages[0]") in findings(np.diag([1, 1, 0, 1]), [1, 2, 3, 4], 0.0)
    assert findings(np.diag([1, 1, 0, 1]), [1, 2, -3, 4], 0.0) == set()
    assert findings(np.eye(4), [1, np.nan, 3, 4]) == {("not finite", "prices[1]")}


def test_a_missing_numeraire_is_named():
    def excess(p):
        return 1 - jnp.array([0.25, 0.75]) * p.sum() / p

    sol = taken_for(np.array([1.0, 3.0]), vi.Status.CONVERGED)
    assert "x[0], x[1] together" in str(diagnostics.diagnose(excess, Box(0, INF), sol))
    fixed = Box(np.array([1.0, 0]), np.array([1, INF]))
    assert diagnostics.diagnose(excess, fixed, sol).findings == ()


def test_the_constraints_that_empty_a_set_and_those_with_kinks_are_named():
    def g(x):
        return {
            "need": 3 - x[0] - x[1],
            "cap": x[1] - 1,
            "disc": x @ x - 99,
            "sum": abs(x).sum() - 9,
        }

    K = Inequalities(g, upper=np.array([1.0, 5.0]))
    sol = taken_for(np.ones(2), vi.Status.STALLED, multipliers=np.zeros(4))
    found = diagnostics.diagnose(lambda x: x, K, sol).findings
    assert [f[:2] for f in found] == [
        ("empty", ("cap", "need", "the upper bound of x[0]")),
        ("kink", ("sum",)),
    ]


def test_a_listing_has_a_row_for_each_variable_and_constraint():
    K = Product(mix=Simplex(), size=Polyhedron([[1.0]], [2.0], lower=0))
    x = {"mix": np.array([1.0, 0.0]), "size": np.array([2.0])}
    sol = taken_for(x, 0, multipliers={"mix": None, "size": np.array([1.0])})
    table = diagnostics.listing(lambda x: {"mix": [3, 5] * np.ones(2), "size": -x["size"]}, K, sol)
    assert list(table.index) == ["mix[0]", "mix[1]", "size[0]", "g.size[0]", "total[0]"]
    assert list(table.columns) == ["lower", "level", "upper", "marginal", "error"]
    expected = [
        [0, 1, INF, 3, 0],
        [0, 0, INF, 5, 0],
        [0, 2, INF, -2, 1],
        [-INF, 0, 0, 1, 0],
        [0, 0, 0, -3, 0],
    ]
    assert_allclose(table, expected)


def test_a_listing_takes_a_games_result():
    costs = {
        "a": lambda q: (q["a"] + q["b"] - 9) * q["a"],
        "b": lambda q: (q["a"] + q["b"] - 6) * q["b"],
    }
    fields = vars(taken_for({"a": np.array(3.5), "b": np.array(0.5)}, 0))
    result = vi.games.Equilibrium(
        **fields, costs=None, prices=np.array([1.5]), equality_prices=None
    )
    shared = lambda q: {"quota": q["a"] + q["b"] - 4}
    table = diagnostics.listing(costs, vi.sets.NonNegative(), result, shared=shared)
    assert list(table.index) == ["a", "b", "quota"]
    with pytest.warns(UserWarning, match="Pass shared constraints"):
        diagnostics.listing(costs, vi.sets.NonNegative(), result)
    assert_allclose(table, [[0, 3.5, INF, 0, 0], [0, 0.5, INF, 0, 0], [-INF, 0, 0, 1.5, 0]])


@pytest.mark.parametrize("solver", [vi.Projection(0.5), vi.Newton()], ids=["projection", "newton"])
def test_progress_reports_each_step_under_jit(solver):
    seen = []

    @jax.jit
    def solve(a):
        report = lambda *line: seen.append(line)
        return vi.solve(lambda x: x**2 - a, vi.sets.Reals(), 1.0, solver, tol=1e-6, progress=report)

    sol = jax.block_until_ready(solve(2.0))
    jax.effects_barrier()
    assert [step for step, _ in seen] == list(range(1, sol.steps + 1))
    assert_allclose([seen[0][1], seen[-1][1]], [0.25, sol.residual], atol=1e-15)


def test_progress_costs_nothing_when_off():
    solve = lambda **more: vi.solve(lambda x: x, Box(), 1.0, vi.Projection(1.0), tol=0, **more).x
    assert not jax.make_jaxpr(solve)().effects
    assert jax.make_jaxpr(lambda: solve(progress=True))().effects
