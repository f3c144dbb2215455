"""Each reliance on an unstable part of JAX, checked in the code that comes out.

If one of these fails under a new JAX, results are still right, but much slower than they were.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi as vi
from jaxvi import traffic
from jaxvi._jax import scalar
from jaxvi._jax.batching import Pace, pooled_while
from jaxvi._jax.tracing import trace
from jaxvi._sweep import kernels
from jaxvi.problems.networks import two_way_grid


def compiled(fn, *args, folder):
    """The optimised program, and the object file of each kernel that the runtime calls."""
    text = jax.jit(fn).lower(*args).compile({"xla_dump_to": str(folder)}).as_text()
    return text, [path.name for path in folder.glob("*.o")]


def computations(text):
    return dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))


def loop_bodies(text):
    return [computations(text)[name] for name in re.findall(r"body=%([\w.\-]+)", text)]


def shuffle(values, order):
    def visit(i, carry):
        values, total = carry
        old = scalar.peek(values, i)
        return scalar.put(values, scalar.get(order, i), old + 1), total + old

    def sweep(_, carry):
        values, total = scalar.loop(0, len(order), visit, carry)
        return jnp.sqrt(values + total), total

    return scalar.loop(0, 3, sweep, (values, jnp.zeros(())))


def test_a_scalar_kernel_is_one_function_that_updates_in_place(tmp_path):
    data = np.ones(5000), np.arange(5000, dtype=np.int32)
    text, objects = compiled(scalar.kernel(shuffle), *data, folder=tmp_path)
    names = [name.partition("obj-file")[2] for name in objects]
    assert len(names) == 1 and "shuffle" in names[0], "XLA no longer honours xla_cpu_small_call"
    (inner,) = (body for body in loop_bodies(text) if "peek" in body and " while(" not in body)
    assert not re.search(r"f64\[5000\]\S* copy\(", inner), "`peek` no longer spares a copy"


@pytest.mark.parametrize("mark", [scalar.kernel, scalar.now])
def test_a_call_may_have_one_result_that_is_worth_several_threads(mark):
    x = np.linspace(-1, 0, 500_000)
    found = jax.jit(mark(lambda x: jnp.tan(jnp.exp(x))))(x)
    np.testing.assert_allclose(found, np.tan(np.exp(x)))


def test_the_scalar_loops_of_traffic_are_compiled_whole(tmp_path):
    net = two_way_grid().network
    text, objects = compiled(
        lambda d: traffic.assign(net, demand=d).flows, net.trips, folder=tmp_path
    )
    parts = computations(text)

    def reached(name):
        called = re.findall(r"(?:body|condition|to_apply|calls)=%([\w.\-]+)", parts[name])
        return {name}.union(*map(reached, called))

    calls = re.findall(r"%(\S+) = [^\n]* call\([^\n]*to_apply=%([\w.\-]+)[^\n]*small_call", text)
    inside = set().union(*(reached(target) for _, target in calls))
    loops = set(re.findall(r"body=%([\w.\-]+)", text))
    assert len(loops & inside) >= 10
    # Were the hint ignored, each fusion in those loops would be a kernel with a file of its own.
    fusions = {
        n for body in loops & inside for n in re.findall(r"%(\S+) = \S+ fusion\(", parts[body])
    }
    assert fusions and not [n for n in fusions if any(f".{n}_kernel" in o for o in objects)]
    assert any(f".{name}_" in each for name, _ in calls for each in objects)


def test_a_batch_runs_in_a_pool_with_the_lanes_last():
    M = np.eye(7) + 0.1

    def root(q):
        K, solver = vi.sets.NonNegative(), vi.Projection(0.1)
        return vi.solve(lambda x: M @ x - q, K, np.zeros(7), solver, tol=1e-8)

    text = jax.jit(jax.vmap(root)).lower(np.ones((3000, 7))).compile().as_text()
    # The loop over the turns holds the whole batch, and that over a turn's steps does not.
    (steps,) = (b for b in loop_bodies(text) if "[3000" not in b and re.search(r"\[7,\d+\]", b))
    widths = set(map(int, re.findall(r"= f64\[7,(\d+)\]", steps))) - {7}
    assert len(widths) == 1 and 8 <= widths.pop() < 3000
    assert not re.search(r"= f64\[\d\d+,7\]", steps)


def test_lanes_keep_no_copies_of_a_shared_matrix():
    M = np.eye(16) + 0.1 * np.tri(16)
    step = lambda x: x - 0.1 * (M @ x)
    run = jax.vmap(lambda x: pooled_while(lambda x: x.max() > 1e-3, step, x, Pace.LIGHT))
    text = jax.jit(run).lower(np.ones((3000, 16))).compile().as_text()
    assert not re.search(r"= f64\[16,16,\d\d+\]\S* fusion\(", text)


def test_sweep_sees_the_calls_that_can_deadlock():
    def kernel(fn):
        program = trace(fn, np.eye(30)).program
        return kernels.compiled(program, 4, jax.devices()[0], True)

    assert kernel(jnp.linalg.inv).may_deadlock == (jax.__version_info__ < (0, 11, 2))
    assert not kernel(jnp.sin).may_deadlock
    assert kernel(jnp.sin).memory >= 2 * 4 * 30 * 30 * 8
