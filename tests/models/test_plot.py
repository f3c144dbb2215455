"""What each plot draws, read back from its artists."""

import jax
import jax.numpy as jnp
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvi as vi
from jaxvi import plot, traffic
from jaxvi._jax.pytree import replace
from jaxvi.problems import networks

STEPS = np.array([0.5, 0.01, 3.0])  # these converge, run out of steps, and diverge


def halving(step):
    solver = vi.Projection(step)
    return vi.solve(lambda x: x, vi.sets.Reals(), jnp.ones(2), solver, max_steps=40, history=True)


def member(batch, index):
    return jax.tree.map(lambda a: np.asarray(a)[index], batch)


def crosses(ax):
    found = [line.get_xydata() for line in ax.lines if line.get_marker() == "x"]
    return np.vstack([np.zeros((0, 2)), *found])


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(halving)(STEPS)


@pytest.fixture(scope="module")
def braess():
    net = networks.braess()
    return traffic.assign(net), traffic.assign(net, tolls=[0, 0, 0, np.inf, 0])


@pytest.fixture
def ax():
    settings = dict(mpl.rcParams)
    figure, ax = plt.subplots(figsize=(5, 4), dpi=40)
    yield ax
    figure.canvas.draw()
    plt.close("all")
    assert dict(mpl.rcParams) == settings


def test_convergence_stops_at_the_last_step_and_marks_failures(batch, ax):
    assert plot.convergence(batch, ax, by={"ρ": STEPS}) is ax
    assert_allclose(ax.lines[0].get_ydata(), 0.5 ** np.arange(28))
    assert_allclose(crosses(ax), [[40, 0.99**40], [14, 1e4]])
    assert entries(ax) == ["ρ = 0.5", "ρ = 0.01", "ρ = 3", "not converged"]
    assert ax.get_yscale() == "log" and ax.get_ylabel() == "residual"


def test_convergence_of_many_and_of_other_results(batch, braess, ax):
    many = member(batch, np.zeros(20, int))
    plot.convergence(many, ax, by=np.arange(20), measure=lambda sol: 3 * sol.history.x[..., 0])
    assert_array_equal(ax.collections[0].get_array(), np.arange(20))
    assert_allclose(ax.collections[0].get_paths()[7].vertices[:2], [[0, 3], [1, 1.5]])

    other = plot.convergence({"open": braess[0], "many": many})
    assert other is not ax and entries(other) == ["open", "many"] and not len(crosses(other))
    assert len(other.lines[0].get_xdata()) == braess[0].steps + 1
    assert (other.lines[0].get_ydata() > 0).all()


def test_a_sweep_over_one_parameter_never_draws_a_failure_as_a_value(batch, ax):
    assert plot.sweep({"ρ": STEPS}, batch, ax=ax) is ax
    assert_allclose(ax.lines[1].get_xydata(), [[0.01, np.nan], [0.5, 0], [3, np.nan]])
    assert_allclose(crosses(ax)[:, 0], [0.01, 3])
    assert entries(ax) == ["x[0]", "x[1]", "not converged"] and ax.get_xlabel() == "ρ"


def test_a_sweep_over_two_parameters_in_any_order(ax):
    a, b = np.geomspace(1, 1000, 4), np.arange(3.0)
    x, y = (side.ravel() for side in np.meshgrid(a, b))
    expected = np.where(y == 1, np.nan, x + y).reshape(3, 4)
    x, y = np.random.default_rng(0).permutation([x, y], axis=1)
    plot.sweep({"a": x, "b": y}, {"sum": x + y}, y != 1, ax)
    assert_array_equal(ax.collections[0].get_array().filled(np.nan), expected)
    assert (ax.get_xscale(), ax.get_yscale(), entries(ax)) == ("log", "linear", ["not converged"])

    sides = plot.sweep((a, b), expected.T)
    assert_array_equal(sides.collections[0].get_array().filled(np.nan), expected)
    scattered = plot.sweep((x[1:], y[1:]), x[1:], y[1:] != 1)
    assert len(crosses(scattered)) == (y[1:] == 1).sum()


class Disc:
    def project(self, x):
        return x / jnp.maximum(jnp.linalg.norm(x), 1)


@pytest.mark.parametrize("K", [vi.sets.Inequalities(lambda x: x @ x - 1), Disc()], ids=["g", "Π"])
def test_a_field_shows_the_set_the_flow_and_the_iterates(K, batch, ax):
    window = (-1.5, 1.5), (-1.5, 1.5)
    assert plot.field(lambda x, a: a * x, K, {"ρ": batch}, ax, limits=window, args=2.0) is ax
    shade, edge, streams = ax.collections
    assert shade.get_paths()[0].contains_points([[0.6, 0.6], [0.8, 0.8]]).tolist() == [True, False]
    assert_allclose(np.hypot(*edge.get_paths()[0].vertices.T), 1, atol=0.02)
    assert all(np.hypot(*s[-1]) <= np.hypot(*s[0]) + 0.02 for s in streams.get_segments())
    assert_allclose(ax.lines[1].get_xydata(), batch.history.x[0, :28])
    assert_allclose(crosses(ax), [[0.99**40] * 2, [-1.5, -1.5]])


def widths_by_link(ax, network):
    place = dict(zip(network.nodes.tolist(), network.coordinates.tolist(), strict=True))
    drawn = [segment.tolist() for segment in ax.collections[0].get_segments()]
    ends = zip(network.tails.tolist(), network.heads.tolist(), strict=True)
    order = [drawn.index([place[tail], place[head]]) for tail, head in ends]
    return np.array(ax.collections[0].get_linewidths())[order], ax.collections[0].get_colors()[
        order
    ]


def test_links_are_as_wide_as_their_flow_and_coloured_by_its_change(braess, ax):
    before, after = braess
    assert plot.flows(before, ax) is ax
    widths, _ = widths_by_link(ax, before.network)
    assert_allclose((widths - widths.min()) / np.ptp(widths), [1, 0, 0, 0, 1], atol=1e-6)
    assert sorted(text.get_text() for text in ax.texts) == ["1", "2", "3", "4"]

    # The second network has no middle link at all, and lists the others in another order.
    net = traffic.Network([4, 3, 1, 1], [2, 2, 4, 3], lambda f: f, [1], [2], [6])
    closed = replace(after, network=net, flows=np.full(4, 3.0))
    for other in after, closed:
        widths, colours = widths_by_link(plot.difference(before, other), before.network)
        assert widths.argmax() == 3
        assert (colours[:, 0] > colours[:, 2]).tolist() == [False, True, True, False, False]


def test_maps_say_what_they_made_up_and_what_failed(braess, ax):
    net = traffic.Network(list("aabbc"), list("bbacd"), lambda f: f, ["a"], ["d"], [1])
    result = replace(braess[0], network=net, status=vi.Status.MAX_STEPS)
    plot.flows(result, ax, color={"cost": braess[1].costs})
    assert {"schematic layout", "not converged"} <= {text.get_text() for text in ax.texts}
    # The two parallel links and the opposite one each have a lane.
    assert len(np.unique(ax.collections[0].get_offsets().round(3), axis=0)) == 4

    partial = plot.flows(result, coordinates={"a": (0, 0), "d": (3, 0)})
    places = {text.get_text(): text.get_position() for text in partial.texts}
    assert_allclose([places["b"], places["c"]], [(1, 0), (2, 0)], atol=1e-6)
    assert "2 of 4 nodes placed by their neighbours" in places


def test_results_show_as_tables_in_a_notebook(batch, braess):
    assert "2 MAX_STEPS" in batch._repr_html_()
    table = braess[0]._repr_html_()
    assert "CONVERGED" in table and ">552<" in table and "5 links" in table
    stacked = jax.tree.map(lambda *a: np.stack(a), *braess)
    assert "498 to 552" in stacked._repr_html_()


def test_bad_input_is_named_before_a_figure_is_made(batch, braess):
    F, K, three = (lambda x: x), vi.sets.Reals(), np.ones(3)
    cases = {
        "history=True": lambda: plot.convergence(replace(batch, history=None)),
        "result is a ndarray": lambda: plot.convergence(three),
        "by has 2 entries": lambda: plot.convergence(batch, by=[1, 2]),
        "a number a step": lambda: plot.convergence(batch, measure=lambda sol: sol.x),
        "one matplotlib Axes": lambda: plot.convergence(batch, three),
        "3 parameters": lambda: plot.sweep((three,) * 3, three),
        "values has shape": lambda: plot.sweep(three, np.ones(4)),
        "one number for each member": lambda: plot.sweep((three, three), np.ones((3, 2))),
        "True or False": lambda: plot.sweep(three, three, batch.status),
        "no values yet": lambda: jax.jit(lambda a: plot.sweep(a, a))(three),
        "solution or limits": lambda: plot.field(F, K),
        "limits must be": lambda: plot.field(F, K, limits=(0, 1)),
        "x has 3": lambda: plot.field(F, K, replace(batch, x=np.ones((3, 3)))),
        "result of assign": lambda: plot.flows(braess[0].network),
        "each of the 5 links": lambda: plot.flows(braess[0], color=three),
        "must map node ids": lambda: plot.flows(braess[0], coordinates={"1": (0, 0)}),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert plt.get_fignums() == []


def test_a_legend_moves_out_when_it_would_hide_a_line():
    def is_inside(values):
        ax = plot.sweep(np.arange(200.0), {"first": values, "second": values + 0.01})
        ax.figure.draw_without_rendering()
        box = ax.get_legend().get_window_extent()
        assert ax.figure.bbox.y0 <= box.y0
        return box.overlaps(ax.bbox)

    assert is_inside(np.arange(200.0)) and not is_inside(np.arange(200.0) % 2)
