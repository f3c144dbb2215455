"""`vmap` and `sweep` give what a loop over the members gives."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxvi as vi
from jaxvi import sets
from jaxvi._jax.batching import Pace, pooled_while
from jaxvi._jax.compact import LANES
from jaxvi.linear import dense

RNG = np.random.default_rng(0)
M = np.eye(3) + 0.3 * RNG.normal(size=(3, 3))


def by_steps(step, q=(-1.0, 2.0, -3.0)):
    F = lambda x: M @ x + jnp.asarray(q) + 0.1 * x**3
    return vi.solve(F, sets.NonNegative(), np.zeros(3), vi.Extragradient(step), max_steps=900)


def by_newton(member):
    F = lambda x: member["M"] @ x + member["q"] + jnp.sin(x)
    return vi.solve(F, sets.Box(-1, 2), np.zeros(3))


def assert_like_a_loop(fn, batch, result, members):
    for i in members:
        alone = fn(jax.tree.map(lambda a, i=i: a[i], batch))
        assert (alone.status, alone.steps) == (result.status[i], result.steps[i])
        if alone.converged:
            np.testing.assert_allclose(result.x[i], alone.x, atol=1e-12)


def test_lanes_with_slow_failing_and_invalid_members():
    steps = RNG.permutation(np.r_[np.geomspace(0.005, 0.3, 297), 50, -1, np.nan])
    result = jax.vmap(by_steps)(steps)
    assert {0, 1, vi.Status.INVALID_SETTING} <= set(result.status.tolist())
    assert_like_a_loop(by_steps, steps, result, np.flatnonzero(steps > 0))


def test_newton_in_lanes_with_a_matrix_for_each_member():
    batch = {
        "M": 2 * np.eye(3) + 0.3 * RNG.normal(size=(300, 3, 3)),
        "q": 3 * RNG.normal(size=(300, 3)),
    }
    batch["q"][7] = np.nan
    result = jax.vmap(by_newton)(batch)
    assert result.converged.sum() == 299
    assert_like_a_loop(by_newton, batch, result, range(300))


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.checkpoint], ids=["plain", "checkpoint"])
def test_lanes_with_a_sparse_matrix_for_each_member(wrap):
    indices = np.array([[0, 0], [0, 1], [1, 1], [2, 0], [2, 2]])
    values = np.array([2.0, 1, 3, -1, 2]) * RNG.uniform(1, 1.5, (40, 5))
    dense = np.zeros((40, 3, 3))
    dense[:, *indices.T] = values

    def root(values):
        F = wrap(lambda x: BCOO((values, indices), shape=(3, 3)) @ x - 1)
        return vi.solve(F, sets.Reals(), np.zeros(3), vi.Projection(0.2), tol=1e-10).x

    np.testing.assert_allclose(jax.vmap(root)(values), np.linalg.solve(dense, np.ones(3)), 1e-8)


def test_nested_vmaps_share_one_pool():
    steps, qs = np.geomspace(0.05, 0.3, 30), RNG.normal(size=(7, 3))
    grid = jax.vmap(lambda q: jax.vmap(lambda step: by_steps(step, q))(steps))(qs)
    for j in 0, 6:
        row = jax.tree.map(lambda a, j=j: a[j], grid)
        assert_like_a_loop(lambda step, j=j: by_steps(step, qs[j]), steps, row, range(30))


def test_gradients_and_vmaps_commute():
    x = lambda a: vi.solve(lambda x: x**2 - a, sets.NonNegative(), 1.0, vi.Extragradient()).x
    a = jnp.linspace(1, 9, 100)
    np.testing.assert_allclose(jax.vmap(jax.grad(x))(a), 0.5 / a**0.5, rtol=1e-7)
    np.testing.assert_allclose(jax.grad(lambda a: jax.vmap(x)(a).sum())(a), 0.5 / a**0.5, rtol=1e-7)


@pytest.mark.parametrize("pace", [Pace.LIGHT, Pace.HEAVY, Pace.ALONE])
def test_members_do_not_pay_for_the_slowest(pace):
    work = []

    def decrement(k):
        work.append(k.size)
        return np.maximum(k - 1, 0)

    step = lambda k: jax.pure_callback(decrement, k, k, vmap_method="expand_dims")
    lengths = np.r_[20, np.ones(1000, int)] * (32 if pace is Pace.LIGHT else 1)
    ends = jax.vmap(lambda n: pooled_while(lambda k: k > 0, step, n, pace))(lengths)
    assert not ends.any() and sum(work) < len(lengths) * lengths.max() / 3


def test_members_that_are_finished_at_the_start_take_no_lane():
    work = []
    decrement = lambda k: work.append(k.size) or np.maximum(k - 1, 0)
    step = lambda k: jax.pure_callback(decrement, k, k, vmap_method="expand_dims")
    run = jax.jit(jax.vmap(lambda n: pooled_while(lambda k: k > 0, step, n, Pace.HEAVY)))
    assert not run(np.zeros(2000, int)).any() and work == []
    assert not run(2 * (np.arange(2000) % 500 == 7)).any() and len(work) == 2


def test_tiny_batched_systems_fall_back_when_they_need_pivoting():
    A, b = RNG.normal(size=(LANES, 4, 4)), RNG.normal(size=(LANES, 4))
    A[::3, 0, 0], A[1::7, 0, 0] = 0, 1e-13
    exact = np.linalg.solve(A, b[..., None])[..., 0]
    lowered = jax.jit(jax.vmap(dense.solve)).lower(A, b)
    assert f"tensor<4x4x{LANES}xf64>" in lowered.as_text(), "the systems are solved one by one"
    np.testing.assert_allclose(lowered.compile()(A, b), exact, atol=1e-10)


@pytest.mark.parametrize(("size", "chunk"), [(0, None), (1, None), (101, None), (101, 16)])
def test_sweep_returns_what_vmap_returns(size, chunk):
    steps = np.linspace(0.05, 0.3, size)
    swept, mapped = vi.sweep(by_steps, steps, chunk=chunk), jax.vmap(by_steps)(steps)
    assert isinstance(swept, vi.Solution) and isinstance(swept.x, jax.Array)
    for ours, theirs in zip(jax.tree.leaves(swept), jax.tree.leaves(mapped), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_sweep_takes_pytrees_and_random_keys_and_works_inside_transformations():
    fn = lambda m: {"y": m["a"] ** 2 + jax.random.normal(m["key"]), "key": m["key"], "one": 1}
    batch = {"a": jnp.arange(5.0), "key": jax.random.split(jax.random.key(0), 5)}
    swept = vi.sweep(fn, batch)
    np.testing.assert_allclose(swept["y"], jax.vmap(fn)(batch)["y"])
    assert (swept["key"] == batch["key"]).all() and swept["one"].tolist() == [1] * 5
    total = lambda c: vi.sweep(lambda a: c * a**2, np.arange(5.0), chunk=2).sum()
    assert jax.grad(total)(1.0) == jax.jit(total)(1.0) == 30


def test_sweep_reuses_its_compilation_for_a_new_closure(compilations):
    run = lambda c: vi.sweep(lambda step: by_steps(c * step).steps, np.full(10, 0.1))
    first = run(1.0)
    with compilations() as count:
        second = run(2.0)
    assert count == [] and np.all(np.asarray(second) < np.asarray(first))


def test_sweep_narrows_its_chunks_to_bound_memory(monkeypatch):
    widths = []
    monkeypatch.setattr(
        np, "pad", lambda a, pads, mode, pad=np.pad: widths.append(len(a)) or pad(a, pads, mode)
    )
    ramp = np.arange(1000.0)
    # Each member holds 8 MB.
    wide = lambda a: jnp.cumsum(jnp.outer(ramp + a, ramp), 0)[::999, 1].sum()
    np.testing.assert_allclose(vi.sweep(wide, np.arange(100.0)), ramp.sum() + 1001 * np.arange(100))
    assert max(widths) <= 32


def test_sweep_survives_batched_lapack_calls_in_a_loop():
    A = RNG.normal(size=(512, 14, 14)) + 9 * np.eye(14)
    fn = lambda A: jax.lax.fori_loop(
        0, 30, lambda i, x: jnp.linalg.solve(A + i * jnp.eye(14), x + 1), A[0]
    )
    np.testing.assert_allclose(vi.sweep(fn, A), jax.vmap(fn)(A), atol=1e-12)


def test_sweep_shows_progress_only_when_asked_or_slow(capsys):
    vi.sweep(jnp.sin, np.arange(40.0))
    assert capsys.readouterr().err == ""
    vi.sweep(jnp.sin, np.arange(40.0), progress=True)
    assert "40/40" in capsys.readouterr().err


def test_sweep_refuses_a_ragged_batch():
    with pytest.raises(ValueError, match=r"shapes \[\(3,\), \(4,\)\].*leading axis"):
        vi.sweep(sum, (np.ones(3), np.ones(4)))


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    address = "127.0.0.1:" + sys.argv[2]
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
    assert jax.process_count() == 2
import jaxvi as vi
root = lambda a: vi.solve(lambda x: x**2 - a, vi.sets.NonNegative(), 1.0, vi.Extragradient())
for size in 1, 11:
    a = np.arange(1.0, size + 1)
    sol = vi.sweep(root, a)
    assert sol.converged.all() and sol.x.shape == (size,)
    np.testing.assert_allclose(sol.x, np.sqrt(a), rtol=1e-7)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("all",))
a = np.arange(3.0 * mesh.size)
spread = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("all"))
sharded = jax.make_array_from_callback(a.shape, spread, a.__getitem__)
np.testing.assert_array_equal(vi.sweep(lambda v: 2 * v, sharded), 2 * a)
"""


def run_workers(*arguments):
    clean = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    commands = ([sys.executable, "-c", WORKER, *map(str, each)] for each in arguments)
    workers = [subprocess.Popen(c, env=clean, stderr=subprocess.PIPE, text=True) for c in commands]
    try:
        errors = [worker.communicate(timeout=240)[1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0] * len(workers), errors


def test_sweep_over_several_devices():
    run_workers([3])


def test_sweep_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_workers([2, port, 0], [2, port, 1])
