"""The worked examples of the papers whose methods the library implements.

Tables are kept as printed, misprints included; docs/papers.md names those.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi import sets
from jaxvi.problems.example import Example, affine, points

_ITOH = "Itoh, Fukushima and Ibaraki's paper on the multiplier method"
_MARCOTTE = "Marcotte (1985), A new algorithm for solving variational inequalities"
_ELLIPSOIDAL = "The paper on ellipsoidal projection"


def cubic_equations() -> Example:
    """Five monotone equations on which Hammond and Magnanti's line search fails.

    `printed["table 1"]` has k, then the error in percent for `ResidualDescent` with G = I, with
    the diagonal scaling, and with the orthogonal search.
    """
    linear = affine(
        [[5, -3, 5, 6, -4], [3, 15, -10, -10, 5], [-1, 12, 3, -2, 1], [-6, 10, 2, 6, 1],
         [4, -5, -1, 3, 15]],
        [50, 25, 70, 75, 95],
    )  # fmt: skip
    cubic = np.array([0.04, 0.08, 0.04, 0.08, 0.12])
    table = [
        [0, 100.00000, 100.00000, 100.00000],
        [1, 39.50811, 60.53221, 35.88979],
        [2, 21.05737, 58.87709, 25.88979],
        [3, 19.05737, 55.29373, 28.67679],
        [4, 17.76561, 49.98032, 35.04149],
        [5, 15.82546, 43.39982, 38.78901],
        [6, 13.12302, 36.75468, 41.80199],
        [7, 10.02321, 30.02752, 41.03937],
        [8, 7.41510, 23.10537, 40.85535],
        [9, 5.01001, 17.71936, 42.14634],
        [10, 2.70386, 13.70874, 42.41044],
        [15, 0.98543, 6.63961, 51.13631],
        [20, 0.17887, 2.51458, 85.88710],
        [25, 0.05021, 1.02865, 155.36122],
        [30, 0.01280, 0.40731, 163.15505],
        [35, 0.00297, 0.18666, 132.91551],
        [40, 0.00079, 0.09120, 75.48271],
        [50, 0.00004, 0.01766, 62.33397],
    ]
    return Example(
        "cubic_equations",
        lambda x: cubic * x**3 + linear(x),
        sets.Reals(),
        points(5, 0),
        points(5, -5),
        f"{_ITOH}, Problem 1, with its first row repaired",
        {"table 1": np.array(table)},
    )


def outside_parabola() -> Example:
    """An affine mapping on the non-convex set x₁ ≥ −x₂², with two solutions.

    `printed["table 2"]` has k, then x₁, x₂ and u from each start, for `Multiplier(0.5)`.
    `data["multipliers"]` has the u of each solution.
    """
    table = [
        [0, -10.000000, 5.000000, 0.000000, -10.000000, -10.000000, 0.000000],
        [1, -5.257541, -1.201677, 1.906757, -4.506526, 1.379338, 1.301977],
        [2, -2.751413, -1.472958, 2.594548, -4.131664, 1.760908, 1.817409],
        [3, -2.528436, -1.513578, 2.713307, -4.024330, 1.932186, 1.962902],
        [4, -2.544297, -1.623098, 2.668233, -3.999225, 1.983669, 1.995044],
        [5, -2.568648, -1.593982, 2.682167, -3.995187, 1.995765, 2.001098],
        [6, -2.569483, -1.605866, 2.677506, -3.995500, 1.998633, 2.001582],
        [7, -2.572109, -1.602930, 2.678868, -3.999878, 2.000860, 1.999801],
        [8, -2.572217, -1.604121, 2.678375, -4.000189, 1.999997, 1.999902],
        [9, -2.572492, -1.603808, 2.678521, -4.000124, 2.000020, 1.999924],
        [10, -2.572502, -1.603934, 2.678470, -3.999992, 1.999969, 1.999982],
        [11, -2.572531, -1.603902, 2.678485, -3.999988, 1.999987, 2.000002],
        [12, -2.572532, -1.603915, 2.678480, -3.999988, 1.999996, 2.000004],
    ]
    # On the boundary the conditions are (x₂ − 2)(6x₂² + 9x₂ − 1) = 0.
    root = -(9 + np.sqrt(105)) / 12
    return Example(
        "outside_parabola",
        affine([[3, 1], [1, 5]], [12, 2]),
        sets.Inequalities(lambda x: -x[0] - x[1] ** 2),
        points(2, [-10, 5], -10),
        points(2, [-(root**2), root], [-4, 2]),
        f"{_ITOH}, Problem 2",
        {"table 2": np.array(table)},
        {"multipliers": (12 + root - 3 * root**2, 2.0)},
    )


def nonconvex_gap() -> Example:
    """A problem on a triangle whose gap function is not quasiconvex.

    `printed["gaps"]` has x₁, x₂ and the gap.
    """
    return Example(
        "nonconvex_gap",
        lambda x: x**2 + 4 * x[0] * x[1],
        sets.Polyhedron([[1, 1], [-1, 0], [0, -1]], [1, 0, 0]),
        points(2, 0.5, [1, 0], [0, 1]),
        points(2, 0),
        f"{_MARCOTTE}, formula (4)",
        {"gaps": np.array([[0.5, 0.5, 5 / 4], [1, 0, 1], [0, 1, 1]])},
    )


class Hull:
    """The convex hull of some points, known by its linear minimiser alone."""

    def __init__(self, vertices: np.ndarray) -> None:
        self.vertices = vertices

    def minimize_linear(self, c: Array) -> Array:
        return jnp.asarray(self.vertices)[jnp.argmin(self.vertices @ c)]


def jamming_triangle() -> Example:
    """F(x) = x on a triangle, where steps towards single vertices jam.

    `printed["iterates"]` has x₁, x₂ and the gap. The first step is a tie: `data["hull"]` is the
    same set, with a linear minimiser that breaks it as the paper does.
    """
    return Example(
        "jamming_triangle",
        lambda x: x,
        sets.Polyhedron([[-2, 1], [2, 1], [0, -1]], [2, 2, 0]),
        points(2, [0, 2]),
        points(2, 0),
        f"{_MARCOTTE}, Figure 1",
        {"iterates": np.array([[0, 2, 4], [-7 / 10, 6 / 10, 31 / 20], [0, 6 / 17, 36 / 289]])},
        {"hull": Hull(np.array([[-1.0, 0], [1, 0], [0, 2]]))},
    )


def two_way_streets() -> Example:
    """Dafermos's five-link network, reduced to three flows.

    `printed["table 1"]` has k, then x and its distance from the solution for `Ellipsoidal` and
    for `Projection`, both with `data["step"]` and `data["metric"]`. `printed["table 3"]` has the
    steps that each takes to a thousandth of the first distance, and `printed["table 3, seconds"]`
    their CPU times.
    """
    table = [
        [0, 70.0, 70.0, 60.0, 54.77, 70.0, 70.0, 60.0, 54.77],
        [3, 107.2, 92.7, 68.2, 13.24, 113.9, 96.1, 69.4, 8.70],
        [6, 114.3, 92.5, 70.1, 6.23, 116.8, 93.2, 70.2, 4.54],
        [9, 117.0, 91.5, 70.2, 3.40, 118.3, 91.7, 70.2, 2.45],
        [12, 118.3, 90.9, 70.1, 1.89, 119.1, 90.9, 70.1, 1.33],
        [15, 119.1, 90.5, 70.1, 1.06, 119.5, 90.5, 70.1, 0.72],
        [18, 119.5, 90.3, 70.0, 0.59, 119.7, 90.3, 70.0, 0.39],
        [21, 119.7, 90.2, 70.0, 0.33, 119.9, 90.1, 70.0, 0.21],
        [24, 119.8, 90.1, 70.0, 0.19, 119.9, 90.1, 70.0, 0.12],
        [27, 119.9, 90.0, 70.0, 0.10, 120.0, 90.0, 70.0, 0.06],
        [30, 119.9, 90.0, 70.0, 0.06, 120.0, 90.0, 70.0, 0.03],
        [33, 120.0, 90.0, 70.0, 0.03, 120.0, 90.0, 70.0, 0.02],
    ]
    return Example(
        "two_way_streets",
        affine([[30, 20, 5], [20, 35, -5], [2, -1, 45]], [-6200, -5650, -3300]),
        sets.Polyhedron(np.vstack([[1, 1, 0], [0, 0, 1], -np.eye(3)]), [210, 120, 0, 0, 0]),
        points(3, [70, 70, 60]),
        points(3, [120, 90, 70]),
        f"{_ELLIPSOIDAL}, Example 1",
        {
            "table 1": np.array(table),
            "table 3": np.array([31, 28]),
            "table 3, seconds": np.array([0.27, 0.16]),
        },
        {"step": 0.5, "metric": np.array([30.0, 35, 45])},
    )


# Variables, inequalities, and the steps and seconds of the ellipsoidal and the projection method.
_POLYTOPES = {
    2: (6, 12, 42, 36, 1.21, 2.36),
    3: (6, 23, 41, 37, 1.59, 7.69),
    4: (10, 18, 39, 33, 3.02, 3.19),
    5: (20, 35, 136, 125, 57.12, 81.73),
    6: (20, 50, 130, 110, 69.75, 72.01),
    7: (40, 60, 146, 99, 557.88, 727.87),
}


def random_polytope(number: int = 2, seed: int = 0) -> Example:
    """A generated stand-in for Example `number`, from 2 to 7, of the ellipsoidal paper.

    The paper gives only the sizes, so `printed["table 3"]` belongs to other data than these. The
    mapping is affine, asymmetric and strongly monotone; `data` is as in `two_way_streets`.
    """
    if number not in _POLYTOPES:
        raise ValueError(f"number is {number!r}. Give 2 to 7; Example 1 is two_way_streets().")
    n, m, *printed = _POLYTOPES[number]
    rng = np.random.default_rng([number, seed])
    B, C = rng.normal(size=(2, n, n)) / np.sqrt(n)
    M = 10 * (np.eye(n) + B @ B.T + (C - C.T) / 4)
    solution, rows = rng.uniform(20, 60, n), rng.uniform(0, 1, (m - n, n))
    binding = np.arange(m - n) < max(n // 5, 1)
    limits = rows @ solution + np.where(binding, 0, rng.uniform(10, 50, m - n))
    prices = binding * rng.uniform(20, 100, m - n)
    return Example(
        f"random_polytope({number})",
        affine(M, -M @ solution - prices @ rows),
        sets.Polyhedron(np.vstack([rows, -np.eye(n)]), np.append(limits, np.zeros(n))),
        points(n, 10),
        (solution,),
        f"Generated from a seed, at the size of Example {number} of the ellipsoidal paper",
        {"table 3": np.array(printed[:2]), "table 3, seconds": np.array(printed[2:])},
        {"step": 0.5, "metric": np.diag(M).copy()},
    )


def elastic_paths() -> Example:
    """The flows on twelve paths of an eleven-link network, with logarithmic demand.

    Path flows are not unique, so compare `data["incidence"] @ x` with `printed["table 5"]`, the
    link flows. `printed["table 3"]` has the tolerance, the steps and the evaluations of the
    resolvent method, `printed["table 3, rival"]` the steps and evaluations of Bnouhachem's method,
    and `printed["table 4"]` the path flows, to four decimals.
    """
    paths = [(1, 3), (2, 4), (11,), (5, 1, 3), (5, 2, 4), (5, 11), (8, 6, 4), (8, 9), (7, 3), (10,),
             (9,), (6, 4)]  # fmt: skip
    incidence = np.array([[link in path for path in paths] for link in range(1, 12)], float)
    pairs = np.repeat(np.eye(4), [3, 5, 2, 2], axis=1)
    free_flow = np.array([6.0, 5, 6, 16, 6, 1, 5, 10, 11, 11, 15])
    capacity = np.array([200.0, 200, 200, 200, 100, 100, 150, 150, 200, 200, 200])
    spread, most = np.array([25.0, 33, 20, 20]), np.array([600.0, 500, 500, 400])

    def F(u: Array) -> Array:
        times = free_flow * (1 + 0.15 * (incidence @ u / capacity) ** 4)
        worth = spread * jnp.log(most / jnp.maximum(pairs @ u, 1e-12))
        return times @ incidence - worth @ pairs

    flows = [165.3145, 0, 138.5735, 82.5281, 0, 55.7871, 0, 87.0260, 19.7549, 229.9747, 178.5600, 0]
    links = [247.8426, 0, 267.5974, 0, 138.3152, 0, 19.7549, 87.0260, 265.5860, 229.9747, 194.3606]
    counts = [[1e-4, 31, 71], [1e-5, 35, 79], [1e-6, 42, 96], [1e-7, 48, 109], [1e-8, 54, 122]]
    return Example(
        "elastic_paths",
        F,
        sets.NonNegative(),
        points(12, 1),
        points(12, flows),
        "A resolvent method for solving mixed variational inequalities (2011), section 5",
        {
            "table 3": np.array(counts),
            "table 3, rival": np.array([[85, 185], [103, 221], [120, 255], [138, 291], [155, 325]]),
            "table 4": np.array(flows),
            "table 5": np.array(links),
        },
        {"incidence": incidence},
    )


def rotation() -> Example:
    """A monotone mapping on which projected steps, and the printed resolvent method, diverge."""
    return Example(
        "rotation",
        affine([[0, 1], [-1, 0]], [0, 0]),
        sets.Reals(),
        points(2, [1, 0]),
        points(2, 0),
        "The saddle point of x₁x₂",
    )
