"""Programs that are rewritten into a few kernels give what JAX gives without that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import linalg, optimize

import jaxvi as vi
from jaxvi._jax import fusion, substitutes
from jaxvi._jax.compact import LANES, compact, head_start
from jaxvi.linear import dense, tiny_batch

pytestmark = pytest.mark.skipif(not fusion.is_on(), reason="`make test-compiled` runs these")
RNG = np.random.default_rng(0)
FLOATS = """abs acos asin asinh atan atanh cbrt ceil cos cosh erf exp exp2 expm1 floor log log1p
    logistic neg round rsqrt sign sin sinh sqrt square stop_gradient tan tanh"""
PAIRS = "add atan2 div eq ge gt le lt max min mul ne nextafter pow rem sub"
BITS = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic shift_right_logical"


def assert_same(fn, *arguments, whole=True):
    assert (fusion.rewrite(jax.make_jaxpr(fn)(*arguments).jaxpr).size is not None) == whole
    found = jax.jit(lambda *a: compact(lambda: fn(*a)))(*arguments)
    for ours, plain in zip(*map(jax.tree.leaves, (found, jax.jit(fn)(*arguments))), strict=True):
        assert ours.dtype == plain.dtype
        tol = 3e-4 if ours.dtype == np.float32 else 1e-10
        np.testing.assert_allclose(ours, plain, tol, tol)


@pytest.mark.parametrize(("size", "dtype"), [(6, "float32"), (fusion.MOST_ENTRIES // 2, "float64")])
def test_a_kernel_holds_each_plain_operation_up_to_its_size(size, dtype):
    def program(x, y, k):
        table = x.reshape(2, -1)
        return (
            [getattr(lax, name)(x) for name in FLOATS.split()],
            [getattr(lax, name)(x, y) for name in PAIRS.split()],
            [getattr(lax, name)(k, k % 5) for name in BITS.split()],
            (lax.acosh(1 + x), x**3, ~k, jnp.isfinite(x), jnp.clip(x, 0.3, y), x.astype(int)),
            (jnp.concatenate([x, y]), jnp.stack([x, y]), jnp.tile(x, 2), jnp.split(x, 2), x[k]),
            (
                table.T,
                table[::-1],
                jnp.pad(table[:, 2:], ((0, 1), (1, 0))),
                *table,
                lax.reduce_precision(x, 5, 2),
            ),
            (lax.dynamic_update_slice(x, y[:2], [k[0]]), lax.bitcast_convert_type(k, "uint32")),
            (x, jnp.zeros(3), lax.cond(k[0] > 1, jnp.sin, jnp.cos, x), lax.map(jnp.exp, table)),
        )

    x, y = RNG.uniform(0.1, 0.9, (2, size)).astype(dtype)
    assert_same(program, x, y, RNG.integers(size, size=size, dtype=np.int32))


def test_a_kernel_with_one_large_result_links():
    assert_same(lambda x: jnp.tan(jnp.exp(x)), RNG.uniform(-2, 0, fusion.MOST_ENTRIES))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("rows", [63, 64])
def test_reductions_and_products_stay_outside_a_kernel_once_a_library_takes_them(rows, dtype):
    def program(A, x):
        over = [fn(A, axis) for fn in (jnp.sum, jnp.max, jnp.argmin) for axis in (0, 1, None)]
        running = jnp.cumsum(A.ravel()), lax.cummax(A, 1), jnp.prod(1 + A / 99, 0)
        products = A @ x, A[:, 0] @ A, A.T @ A[:, 1], x @ x, A[:15, :16] @ A[:16, :17]
        return over, running, products, (A > 0).all(0), (A**2).sum(1).sum()

    A, x = RNG.uniform(size=(rows, 64)).astype(dtype), RNG.uniform(size=64).astype(dtype)
    assert_same(program, A, x, whole=A.size < substitutes.LIBRARY_SIZE)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_kernel_holds_a_large_matrix_times_a_vector(dtype):
    A = RNG.uniform(size=(128, fusion.MOST_ENTRIES // 128)).astype(dtype)
    assert_same(lambda A, x: (A @ x, A @ jnp.sin(x), A.T @ (A @ x), x @ A.T), A, A[0])


@pytest.mark.parametrize("size", [substitutes.LIBRARY_SIZE - 1, substitutes.LIBRARY_SIZE])
def test_a_long_inner_product_stays_outside_a_kernel(size):
    def program(x, y):
        return jnp.sin(x @ y), jnp.cos(x[None] @ (2 * y)), jnp.tanh(x @ (3 * y[:, None])), x @ x

    assert_same(program, *RNG.normal(size=(2, size)), whole=size < substitutes.LIBRARY_SIZE)


def test_scatters_and_small_products_have_substitutes():
    def program(A, v, k):
        rows = [getattr(A.at[k], how)(v[:, None]) for how in ("add", "multiply", "min", "max")]
        each = jax.vmap(lambda row, i: row.at[i].set(7.0))(A, k[:4])
        edges = A.at[k, k].subtract(v, mode="clip"), A.at[1:3, k[0]].set(v[:2])
        empty = A.at[k[:0]].add(1.0), A[:, :0] @ A[:0]
        return (
            rows,
            each,
            edges,
            empty,
            jnp.einsum("bij,jbk->kbi", A[:, None] * A[None], A[..., None]),
        )

    k = np.array([1, 3, 1, 9, -1, -9], np.int32)
    assert_same(program, RNG.normal(size=(4, 4)), RNG.normal(size=6), k)


def test_operations_with_unusual_parameters_give_what_jax_gives():
    def program(A, v, k):
        window = lax.ScatterDimensionNumbers((1,), (0,), (0, 1))
        return (
            [A.at[k].apply(f) for f in (jnp.tanh, jnp.negative)],
            [A.at[k, 1].set(v, mode=mode)[:, 0] for mode in ("clip", "drop")],
            [A.at[k].get(mode="fill", fill_value=7), A.at[::-2, 1::2].multiply(3.0)],
            [
                A.at[k[:2]].divide(2.0),
                A.at[k[:2]].power(2),
                k.at[k].add(1),
                (A > 0).at[k].set(True),
            ],
            lax.scatter_add(A, k.reshape(3, 2), v.reshape(3, 2), window),
            [jax.ops.segment_max(v, k, 4), jnp.bincount(abs(k), v, length=4)],
            [jnp.matmul(A, A, precision=p) for p in ("highest", "F32_F32_F32")],
            lax.dot(A.astype("float32"), A.astype("float32"), preferred_element_type="float64"),
            [lax.cumsum(v, reverse=True), lax.cumlogsumexp(v), lax.reshape(A, (16,), (1, 0))],
            [lax.reduce(v, 1.0, lambda a, b: a * b, (0,)), lax.pad(v, 2.0, [(-1, 2, 1)])],
            [lax.round(4 * v, lax.RoundingMethod.TO_NEAREST_EVEN), jnp.sort(v), lax.top_k(v, 2)],
            [jnp.convolve(v, v), jnp.fft.fft(v).real, jnp.interp(v, jnp.arange(4.0), A[0])],
            [jnp.linalg.slogdet(A), jnp.linalg.eigvalsh(A + A.T), jnp.linalg.solve(A.T, A)],
            lax.scan(lambda c, a: (c * a, c), 1.0, v, reverse=True, unroll=4),
            jax.grad(lambda A: jnp.sum(A[k, ::2] ** 2) + A.at[k, 0].max(v).prod())(A),
            [jax.nn.softmax(A), jax.checkpoint(jnp.sin)(v), lax.lgamma(v), lax.erf_inv(v / 9)],
        )

    k = np.array([1, 3, 1, 9, -1, -9], np.int32)
    assert_same(program, RNG.normal(size=(4, 4)), RNG.normal(size=6), k, whole=False)


@pytest.mark.parametrize(
    "fn",
    [jnp.sin, lambda A: A.at[0].add(1.0), lambda A: A @ A, lax.linalg.lu, jax.jit(jnp.sum)],
    ids=["sin", "scatter", "product", "lu", "jit"],
)
def test_an_operation_with_a_new_parameter_is_left_as_it_is(fn):
    with jax.default_matmul_precision("highest"):
        jaxpr = jax.make_jaxpr(fn)(np.eye(3)).jaxpr
    *first, last = jaxpr.eqns
    for value, known in (None, True), (1, False):
        new = last.replace(params=last.params | {"novelty": value})
        found = fusion.rewrite(jaxpr.replace(eqns=[*first, new]))
        assert (found.size is not None) == known and (known or found.code.eqns[-1] is new)


def test_factorisations_have_substitutes():
    def program(A, B):
        sides = [
            lax.linalg.triangular_solve(
                A,
                B if left else B.T,
                left_side=left,
                lower=low,
                transpose_a=t,
                unit_diagonal=t != low,
            )
            for left in (True, False)
            for low in (True, False)
            for t in (True, False)
        ]
        factors = lax.linalg.lu(jnp.c_[A, B]), lax.linalg.lu(A.at[:, 0].set(0))
        return (
            sides,
            factors,
            jnp.linalg.solve(A, B),
            lax.linalg.cholesky(A @ A.T),
            lax.linalg.cholesky(-A @ A.T),
        )

    assert_same(program, RNG.normal(size=(5, 5)), RNG.normal(size=(5, 2)))


def test_an_empty_result_of_a_kernel_leaves_later_calls_of_lapack_intact():
    def program(A):
        joined = lax.concatenate([jnp.tanh(A[0]) * A[1] + A[2], A[3, :0]], 0)
        return joined[40:], lax.linalg.lu(A + jnp.diag(joined))[0]

    A = RNG.normal(size=(40, 40))
    empty, factors = jax.jit(lambda A: compact(lambda: program(A)))(A)
    assert empty.shape == (0,)
    np.testing.assert_allclose(factors, program(A)[1], atol=1e-9)


def test_what_no_kernel_holds_stays_between_them_in_order():
    seen = []

    def step(_, x):
        for label in "ab":
            jax.debug.callback(lambda _, label=label: seen.append(label), x, ordered=True)
            x = jnp.sort(jnp.tanh(3 * x - x.mean()) ** 3 + jnp.cos(x) / (1 + x @ x))
        return x

    assert_same(lambda x: lax.fori_loop(0, 2, step, x), RNG.normal(size=5), whole=False)
    jax.effects_barrier()
    assert seen == list("ab" * 4)


@pytest.mark.parametrize("n", [1, 7, 12, 40])
def test_the_free_rows_of_a_system_are_solved_with_pivoting(n):
    """A third of the diagonals are zero, a third are tiny, and a third dominate."""
    A, b, free = RNG.normal(size=(66, n, n)), RNG.normal(size=(66, n)), RNG.random((66, n)) < 0.7
    diagonal = np.where(free.sum(1) == 1, 1, np.resize([0, 1e-13, 2 * n], 66))
    A[:, range(n), range(n)] = diagonal[:, None]
    expected = np.linalg.solve(np.where(free[..., None], A, np.eye(n)), b[..., None])[..., 0]
    np.testing.assert_allclose(jax.jit(jax.vmap(dense.solve))(A, b, free), expected, 1e-8, 1e-10)


def test_the_largest_batch_that_is_eliminated_at_once():
    count, n = 4 * LANES, tiny_batch.SIZE
    A, b = RNG.normal(size=(count, n, n)) + n * np.eye(n), RNG.normal(size=(count, n))
    found = jax.jit(jax.vmap(dense.solve))(A, b, np.ones(b.shape, bool))
    np.testing.assert_allclose(found, np.linalg.solve(A, b[..., None])[..., 0], atol=1e-12)


SETS = {
    "orthant": vi.sets.NonNegative(),
    "simplex": vi.sets.Simplex(),
    "polyhedron": vi.sets.Polyhedron(RNG.normal(size=(30, 6)), np.ones(30), lower=0),
}


@pytest.mark.parametrize(("name", "cubic"), [("orthant", 0), ("simplex", 1), ("polyhedron", 0)])
def test_a_fused_batch_has_the_solutions_and_slopes_of_slsqp(name, cubic):
    K, M, costs = SETS[name], np.eye(6) + 0.2, RNG.normal(size=(3, 6))
    F = (lambda x, q: M @ x + q + x**3) if cubic else (lambda x, q: M @ x + q)
    rows = {
        "simplex": [optimize.LinearConstraint(np.ones(6), 1, 1)],
        "polyhedron": [optimize.LinearConstraint(SETS["polyhedron"].A, ub=1)],
    }

    def exact(q):
        cost = lambda x: x @ M @ x / 2 + q @ x + cubic * np.sum(x**4) / 4
        options = {"bounds": [(0, None)] * 6, "constraints": rows.get(name, []), "tol": 1e-15}
        return optimize.minimize(
            cost, np.zeros(6), method="SLSQP", jac=lambda x: F(x, q), **options
        ).x

    def both(q):
        return jax.jvp(lambda q: vi.solve(F, K, np.zeros(6), args=q).x, (q,), (costs[0],))

    # The slope solves the linearised equations within the face that holds SLSQP's solution.
    for q, x, slope in zip(costs, *jax.jit(jax.vmap(both))(costs), strict=True):
        point = exact(q)
        active = [c.A[c.A @ point > c.ub - 1e-7] for c in rows.get(name, [])]
        face = linalg.null_space(np.vstack([np.eye(6)[point < 1e-7], *active]))
        curvature = face.T @ (M + cubic * np.diag(3 * point**2)) @ face
        np.testing.assert_allclose(x, point, atol=1e-6)
        np.testing.assert_allclose(
            slope, -face @ np.linalg.solve(curvature, face.T @ costs[0]), atol=1e-5
        )


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-10), ("float32", None)])
def test_a_batch_in_lanes_finds_known_solutions_whatever_its_other_members_do(dtype, tol):
    """The members have their own matrices. Some need pivots or safeguards, and some must fail."""
    A, known = RNG.normal(size=(23, 4, 4)), RNG.normal(size=(25, 4))
    M = A - A.mT + np.linspace(0, 2, 23)[:, None, None] ** 2 * np.eye(4)
    M[1], known[3] = 0, np.nan
    x, slack = np.maximum(known, 0), np.maximum(-known, 0)

    def member(M, x, slack):
        F = lambda y: M @ (y - x) + jnp.arctan(y) - jnp.arctan(x) + slack
        return vi.solve(F, vi.sets.NonNegative(), jnp.full(4, 3, dtype), tol=tol)

    grid = jax.vmap(jax.vmap(member, (None, 0, 0)), (0, None, None))
    lowered = jax.jit(grid).lower(*(data := [a.astype(dtype) for a in (M, x, slack)]))
    assert f"tensor<4x4x{LANES}xf" in lowered.as_text(), "the batch no longer runs in lanes"
    sol, sound = lowered.compile()(*data), np.arange(25) != 3
    assert (np.asarray(sol.converged) == sound[None]).all()
    expected = np.broadcast_to(x[sound], (23, 24, 4))
    np.testing.assert_allclose(sol.x[:, sound], expected, atol=1e-8 if tol else 1e-3)


@pytest.mark.parametrize("in_step", [True, False])
def test_a_head_start_is_traced_and_run_only_for_a_large_batch(in_step):
    M, traces = RNG.normal(size=(3, 3)), []

    def halved(x, limit):
        traces.append(x.shape)
        return lax.while_loop(lambda x: jnp.abs(x).max() > limit, lambda x: x / 2, M @ x)

    run = lambda x: head_start(halved, (x, 1.0), jnp.zeros(3), in_step)
    X = 9 * RNG.normal(size=(8 * LANES + 2, 3))
    assert not run(X[0]).any() and not jax.vmap(run)(X[:9]).any() and not traces
    Y = X @ M.T
    expected = Y / 2 ** np.ceil(np.log2(np.abs(Y).max(1, keepdims=True))).clip(0)
    found = jax.jit(jax.vmap(jax.vmap(run)))(X.reshape(2, -1, 3))
    np.testing.assert_allclose(found.reshape(-1, 3), expected, atol=1e-12)


def test_a_fused_solve_whose_vectors_are_long_enough_for_a_library():
    """Its halfspaces are disjoint, so that the projection has a closed form."""
    target = RNG.normal(size=(substitutes.LIBRARY_SIZE, 2))
    K = vi.sets.Inequalities(lambda x: x.sum(1))
    sol = jax.jit(lambda t: vi.solve(lambda x: x - t, K, 0 * t, vi.InteriorPoint()))(target)
    np.testing.assert_allclose(sol.x, target - target.mean(1, keepdims=True).clip(0), atol=1e-8)


def test_a_batch_of_small_solves_compiles_to_a_few_kernels(tmp_path):
    M = np.eye(7) + 0.1
    root = lambda q: vi.solve(lambda x: M @ x + x**3 - q, vi.sets.NonNegative(), np.zeros(7)).x
    jax.jit(jax.vmap(root)).lower(np.ones((30, 7))).compile({"xla_dump_to": str(tmp_path)})
    assert 1 <= len(list(tmp_path.glob("*.o"))) < 10, "the solve is no longer one kernel"
