"""A model at one point, row by row and by name."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi import games
from jaxvi._jax.layout import Layout
from jaxvi._jax.pytree import PyTree, replace
from jaxvi._jax.tracing import trace_with
from jaxvi.core import faults
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Task
from jaxvi.core.solution import Solution
from jaxvi.diagnostics.report import known_problem
from jaxvi.games.game import Applied
from jaxvi.games.players import Players
from jaxvi.linear.matrix import full_precision
from jaxvi.sets import Inequalities, Product
from jaxvi.sets.boxes import Duals
from jaxvi.sets.custom import bind

if TYPE_CHECKING:
    import pandas as pd


def listing(
    F: Any, K: Any, x: PyTree, *, args: PyTree = (), shared: Any = None, weights: Any = None
) -> "pd.DataFrame":
    """A table with a row for each variable and each constraint, at a solution or any point.

    At the start, the errors show whether a model reproduces the data that it was calibrated to.

    A variable has its bounds `lower` and `upper`, its `level`, the value of F as its `marginal`,
    and its natural residual, with the constraints' forces, as its `error`. A constraint has the
    value of g or h as its level, and its multiplier as its marginal.

    Args:
        F, K, args: as in `solve`. For a game's result, F is `games.pseudogradient(costs)`, or the
            list or dict of the costs, and K is the `sets` of `games.solve`.
        x: a `Solution`, or a point, for which the multipliers are estimated.
        shared, weights: those of a game. Each marginal then includes the payment at the prices.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> F = lambda x: {"output": x["output"] - jnp.array([4.0, 1.0])}
    >>> listing(F, vi.sets.Box(0, 3), {"output": [3.0, 2.0]})
               lower  level  upper  marginal  error
    output[0]    0.0    3.0    3.0      -1.0    0.0
    output[1]    0.0    2.0    3.0       1.0    1.0
    """
    import pandas as pd

    rows = Rows.of(F, K, x, args, shared, weights)
    columns = {
        "lower": np.where(rows.dual, np.where(rows.lower == 0, -np.inf, 0), rows.lower),
        "level": np.where(rows.dual, 0 - rows.value, rows.z),
        "upper": np.where(rows.dual, 0, rows.upper),
        "marginal": np.where(rows.dual, rows.z, rows.f),
        "error": rows.error,
    }
    return pd.DataFrame(columns, index=rows.names)


@dataclasses.dataclass(frozen=True)
class Rows:
    """The KKT conditions at z, which holds x and then the multipliers, as vectors on the host.

    Attributes:
        dual: which entries are multipliers.
        f: F as the user wrote it, and then zeros.
        value: the lifted mapping.
    """

    task: Task
    names: list[str]
    dual: np.ndarray
    z: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    f: np.ndarray
    value: np.ndarray
    error: np.ndarray

    @staticmethod
    def of(F: Any, K: Any, x: PyTree, args: PyTree, shared: Any, weights: Any) -> "Rows":
        groups = x._unknowns()[:1] if isinstance(x, Solution) else []
        if isinstance(x, Solution) and np.ndim(x.converged):
            raise ValueError(f"This is a batch of {len(x)} results. Pass one, such as batch[0].")
        if isinstance(x, games.Equilibrium):
            F, K = _of_players(F, K, x)
            covered = ("x",) if shared is None else ("x", "prices", "equality_prices")
            if left := [name for name, a in x._unknowns() if a is not None and name not in covered]:
                warnings.warn(
                    f"The constraints behind this game's {', '.join(left)} have no rows here, so "
                    "their forces count as errors. Pass shared constraints as `shared`.",
                    stacklevel=3,
                )
            if shared is not None:
                F, K, x, priced = _with_prices(F, K, x, args, shared, weights)
                groups, args = groups + priced, ()
        elif shared is not None or weights is not None:
            raise ValueError("shared and weights are for the result of games.solve.")
        task, point = known_problem(F, K, x, args)
        vectors, places = jax.device_get(_evaluated(task, point))
        n, size = task.layout.size, len(vectors[0])
        groups = [*(groups or [("x", task.layout.example)]), *zip("gh", places, strict=True)]

        # A simplex reports no multiplier, but has a row.
        known = np.concatenate([np.arange(n), faults.flat(places).astype(int)])
        totals = np.setdiff1d(np.arange(size), known)
        names = faults.names([*groups, ("total", totals)], np.argsort([*known, *totals]))
        dual = np.arange(size) >= sum(a.size for a in jax.tree.leaves(groups[0][1]))
        return Rows(task, names, dual, *vectors)

    def at(self, z: np.ndarray) -> "Rows":
        """The same rows at the x that begins z."""
        vectors = _evaluated(self.task, jnp.asarray(z[: self.task.layout.size]))[0]
        return Rows(self.task, self.names, self.dual, *jax.device_get(vectors))


@jax.jit
@full_precision
def _evaluated(task: Task, x: Array) -> tuple[list[Array], Any]:
    """The vectors of `Rows`, and the place in z of each multiplier that users see."""
    problem, layout = task.problem(0), task.layout
    lifted, f, known = Lifted(problem), problem.F(x), problem.multipliers
    K = task.set if known is None else task.set._unprojected(None, False)
    z = lifted.join(x, K._multipliers(x, f, known))
    value, (lower, upper, *_) = lifted.mapping(z, f), lifted.scalars
    lower = jnp.zeros_like(z) + (-jnp.inf if lower is None else lower)
    upper = jnp.zeros_like(z) + (jnp.inf if upper is None else upper)
    written = lifted.padded(layout.flatten(task.F(layout.unflatten(x), task.args)))
    errors = jnp.where(jnp.isfinite(value), faults.errors(lifted, z, value), jnp.abs(value))
    places = lifted.split(jnp.arange(lifted.size))[1]
    return [z, lower, upper, written, value, errors], task.set._named(*places)


def _of_players(F: Any, K: Any, result: games.Equilibrium) -> tuple[Any, Any]:
    """A game's mapping and set, from what `games.solve` takes."""
    F = games.pseudogradient(F) if isinstance(F, list | tuple | dict) else F
    return F, K if isinstance(K, Product) else Players.of(result.x, "x").product(K)


def _with_prices(
    F: Callable[..., PyTree], K: Any, result: Any, args: PyTree, shared: Any, weights: Any
) -> tuple[Any, Any, Solution, list[tuple[str, PyTree]]]:
    """The problem in (strategies, prices), its point, and the prices by name."""
    players = Players.of(result.x, "x")
    layout: Layout = players.layout
    if callable(shared):
        shared = Inequalities(Applied.of("shared", shared, players, args))
    shared, own = bind(shared, layout), Applied(*trace_with(F, layout.example, args))
    u, v = (faults.flat(a).astype(layout.dtype) for a in (result.prices, result.equality_prices))

    def rows(x: Array) -> Array:
        return jnp.concatenate([shared.constraints(x), shared.equalities(x)])

    if (count := jax.eval_shape(rows, layout.flat).size) != len(u) + len(v):
        raise ValueError(
            f"shared has {count} constraints, but the result has {len(u) + len(v)} prices. "
            "Pass the `shared` that the game was solved with."
        )

    def mapping(z: PyTree) -> PyTree:
        values, pull = jax.vjp(rows, layout.flatten(z[0]))
        shares = 1 if weights is None else players.vector("weights", weights)[players.owners]
        return layout.unflatten(layout.flatten(own(z[0])) + pull(z[1])[0] / shares), -values

    K = Product(K, Duals(np.repeat([0, -np.inf], (len(u), len(v))), np.inf))
    fields = {
        name: getattr(result, name) and (getattr(result, name), None)
        for name in ("multipliers", "equality_multipliers")
    }
    point = replace(result, x=(result.x, np.concatenate([u, v])), **fields)
    if shared._counts_for(layout) == (len(u), len(v)):
        u, v = shared._named(u, v)
    return mapping, K, point, [("shared", u), ("shared_equalities", v)]
