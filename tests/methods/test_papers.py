"""The papers' printed tables. docs/papers.md explains each misprint that is repaired here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi as vi
from jaxvi import diagnostics, problems, traffic


def iterates(example, solver, steps, x0=None):
    return example.solve(solver, x0, tol=0, max_steps=steps, history=True).history


@pytest.mark.parametrize(
    ("column", "solver", "repairs", "tolerance"),
    [
        (1, vi.ResidualDescent(), {3: 19.205}, 0.006),
        (2, vi.ResidualDescent("diagonal"), {}, 0.006),
        (3, vi.ResidualDescent(search="orthogonal"), {1: 35.381}, 0.11),
    ],
)
def test_itoh_table_1(column, solver, repairs, tolerance):
    example = problems.cubic_equations()
    table = example.printed["table 1"]
    errors = example.error(iterates(example, solver, 50).x)
    expected = [repairs.get(k, value) for k, value in table[:, [0, column]]]
    found = 100 * errors[table[:, 0].astype(int)] / errors[0]
    assert_allclose(found, expected, atol=tolerance, rtol=0)
    # The last rows are far below that tolerance. They must agree to their five printed decimals.
    assert_allclose(found, expected, atol=5e-6, rtol=1.5e-3)


@pytest.mark.parametrize("case", [0, 1])
def test_itoh_table_2(case):
    example = problems.outside_parabola()
    table = example.printed["table 2"].copy()
    table[2, 2] = -1.172958
    history = iterates(example, vi.Multiplier(0.5), 12, example.starts[case])
    found = np.hstack([history.x, history.multipliers])
    assert_allclose(found, table[:, 1 + 3 * case : 4 + 3 * case], atol=3e-6, rtol=0)


@pytest.mark.slow
def test_itoh_figure_6_a_larger_penalty_needs_a_shorter_step():
    network, demand = problems.networks.two_way_grid()

    def run(penalty, step):
        solver = traffic.DualMultiplier(penalty, step)
        return traffic.assign(network, solver, gap=1e-4, demand=demand, max_steps=1000)

    # The paper's failing run, and then pairs on either side of σα = 0.001.
    settings = np.array([[0.01, 0.018], [0.004, 0.1], [0.016, 0.1], [0.025, 0.025], [0.025, 0.1]])
    batch = jax.vmap(run)(*settings.T)
    assert batch.converged.tolist() == [True, True, False, True, False]


def test_marcotte_gap_is_not_quasiconvex():
    example = problems.nonconvex_gap()
    for *x, printed in example.printed["gaps"]:
        assert diagnostics.gap(example.F, example.K, np.array(x)) == pytest.approx(printed)


@pytest.mark.parametrize("solver", [None, vi.GapDescent("A"), vi.GapDescent(bundle=1)])
def test_marcotte_triangle(solver):
    example = problems.jamming_triangle()
    sol = vi.solve(example.F, example.data["hull"], example.x0, solver, max_steps=5, history=True)
    found = np.column_stack([sol.history.x, sol.history.residual])
    assert_allclose(found[:3], example.printed["iterates"], atol=1e-10)
    if solver is not None and solver.bundle == 1:
        assert sol.status == vi.Status.STALLED
        assert_allclose(sol.x, [0, 6 / 17], atol=1e-10)
    else:
        assert sol.converged and sol.steps == 3
        assert_allclose(sol.x, 0, atol=1e-10)


@pytest.mark.parametrize(("index", "method"), [(0, vi.Ellipsoidal), (1, vi.Projection)])
def test_ellipsoidal_tables_1_and_3(index, method):
    example = problems.two_way_streets()
    table = example.printed["table 1"][:, 1 + 4 * index : 5 + 4 * index]
    x = np.asarray(iterates(example, method(**example.data), 300).x)
    errors = example.error(x)
    assert_allclose(x[:34:3].round(1), table[:, :3])
    assert_allclose(errors[:34:3].round(2), table[:, 3])
    assert np.argmax(errors <= errors[0] / 1000) == example.printed["table 3"][index]
    # Long after the slacks have vanished, the iterates are still at the solution.
    assert errors[-1] < 1e-10


def test_ellipsoidal_solves_the_largest_stand_in():
    example = problems.random_polytope(7)
    sol = example.solve(vi.Ellipsoidal(**example.data))
    assert sol.converged and example.error(sol.x) < 1e-7


def printed_resolvent(T, u, steps):
    """Algorithm 4.1 on u ≥ 0, in NumPy."""
    rho, rows = 1.0, []
    for _ in range(steps):
        r = 0.8
        while True:
            rho *= 0.8 / r
            guess = np.maximum(u - rho * T(u), 0)
            w, e = u - guess, rho * (T(guess) - T(u))
            if (r := np.linalg.norm(e) / np.linalg.norm(w)) <= 0.95:
                break
        rows.append(u)
        alpha = np.sum((1.5 * w + e / 2) ** 2) / np.sum((2 * w + e) ** 2)
        u = np.maximum(u - 1.95 * alpha * (w + rho * T(guess)), 0)
        rho *= 0.7 / r if r <= 0.5 else 1
    return np.array(rows)


@pytest.mark.parametrize("rule", ["printed", "safe"])
def test_resolvent_tables_3_to_5(rule):
    example = problems.elastic_paths()
    sol = example.solve(vi.Resolvent(rule), max_steps=70, history=True)
    assert sol.converged
    assert_allclose(sol.x, example.printed["table 4"], atol=1e-4)
    assert_allclose(example.data["incidence"] @ sol.x, example.printed["table 5"], atol=1e-4)
    for tol, steps, _ in example.printed["table 3"]:
        assert np.argmax(np.asarray(sol.history.residual) <= tol) <= steps
    # The paper's point is that its method needs far fewer evaluations of F than the rival.
    rough = example.solve(vi.Resolvent(rule), tol=1e-8, max_steps=70, history=True)
    assert rough.converged and int(rough.evaluations) < example.printed["table 3, rival"][-1, 1] / 2
    expected = printed_resolvent(lambda u: np.asarray(example.F(u)), example.x0, 20)
    assert_allclose(sol.history.x[:20], expected, atol=1e-6)


def test_the_printed_resolvent_method_diverges_on_a_rotation():
    example = problems.rotation()
    x = example.solve(vi.Resolvent("printed"), tol=0, max_steps=60).x
    assert jnp.linalg.norm(x) == pytest.approx(1.5e13, rel=0.01)
    assert example.solve(vi.Resolvent("printed")).status == vi.Status.DIVERGED
    assert example.solve(vi.Resolvent(), max_steps=200).converged
