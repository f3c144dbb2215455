"""`solve`: from costs and sets to an equilibrium."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxvi import _solve
from jaxvi._jax.pytree import PyTree, replace
from jaxvi._jax.sharding import on_any_mesh
from jaxvi._jax.tracing import snapshot
from jaxvi.core import run
from jaxvi.core.failure import masked
from jaxvi.core.problem import Solver
from jaxvi.core.solution import Solution
from jaxvi.games import restarts
from jaxvi.games.equilibrium import Equilibrium, History
from jaxvi.games.game import Game, mapping
from jaxvi.games.players import Players, strategies
from jaxvi.sets import Product
from jaxvi.sets.boxes import Duals


def solve(
    costs: Any,
    sets: Any,
    x0: PyTree,
    solver: Solver | None = None,
    *,
    shared: Any = None,
    weights: Any = None,
    args: PyTree = (),
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    history: bool = False,
    smoothing: ArrayLike | None = None,
    linear_solver: str | None = None,
) -> Equilibrium:
    """Find strategies from which no player can lower its own cost alone.

    It solves the players' first-order conditions, and then checks each player's second-order
    condition. Where a player can gain by a small move, it makes that move and solves again, or
    in the end reports `NOT_NASH`. So a converged game is at a local Nash equilibrium, as far as two
    derivatives can tell, and at a global one if each player's own problem is convex.

    With `shared` constraints it finds the variational equilibrium, where all players face the same
    prices for them. It jits, vmaps and differentiates as `vi.solve` does.

    Args:
        costs: a JAX function `cost(x, *args)` for each player, in a list, or in a dict if x is one.
            Each sees all the strategies, laid out as x0. One function that returns every player's
            cost will do instead, and compiles faster when there are many.
        sets: a set or convex term for each player, likewise, or one that applies to each.
        x0: the first strategies: an array with a row for each player, or a tuple or dict with any
            pytree for each. An earlier `Equilibrium` starts the prices and multipliers too.
        solver: any solver that fits the sets. With `shared`, its variables are the pair
            (strategies, prices).
        shared: constraints on all the strategies together: a JAX function with `shared(x, *args)`
            at most zero, or a set such as `Polyhedron` or `Inequalities`, which may also hold
            equalities. The costs must be defined where these are broken.
        weights: a positive number for each player, who then pays prices / weight. Each choice
            gives one of Rosen's normalised equilibria.
        args, tol, max_steps, history, smoothing, linear_solver: as in `vi.solve`.

    Two firms, with and without a cap on their total output:

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> costs = lambda q: (jnp.array([1.0, 4.0]) - (10 - q.sum())) * q
    >>> print(solve(costs, vi.sets.NonNegative(), jnp.ones(2)).x.round(6))
    [4. 1.]
    >>> capped = solve(costs, vi.sets.NonNegative(), jnp.ones(2), shared=lambda q: q.sum() - 4)
    >>> print(capped.x.round(6), capped.prices.round(6))
    [3.5 0.5] [1.5]
    """
    earlier = x0 if isinstance(x0, Equilibrium) else None
    x0 = strategies(x0.x if isinstance(x0, Solution) else x0)
    players = Players.of(x0, "x0")
    game = Game.of(players, costs, *snapshot((args, shared, weights)))
    K, z0, counts = players.product(sets), x0, (0, 0)
    if game.shared is not None:
        g, h = _rows.eval_shape(game, players.layout.flat)
        counts = g.size, h.size
        if sum(counts):
            K = Product(K, Duals(np.repeat([0, -np.inf], counts), np.inf))
            z0 = x0, _first_prices(earlier, counts, players.layout.dtype)
        else:
            game = replace(game, shared=None)
    if earlier is not None:
        z0 = _warm_start(earlier, z0, game.shared is not None)

    task, z0 = _solve.prepare(mapping, K, z0, (game,))
    settings = tol, max_steps, history, smoothing, linear_solver
    task, methods, limits = _solve.plan(task, K, solver, *settings)
    return _result(game, run.solution(task, restarts.equilibrium(game, task, methods, z0, limits)))


def _warm_start(earlier: Equilibrium, z0: PyTree, shared: bool) -> Solution:
    """The start z0, with the multipliers that the players' own sets had before."""
    own = earlier.multipliers, earlier.equality_multipliers
    u, v = (each if each is None or not shared else (each, None) for each in own)
    return replace(earlier, x=z0, multipliers=u, equality_multipliers=v)


def pseudogradient(costs: Any) -> Callable[..., PyTree]:
    """The game's `F(x, *args)`: the gradient of each player's cost in its own strategy.

    `costs` and x are as in `solve`. Use it with `vi.solve`, `diagnostics` or `plot.field`.

    >>> import jax.numpy as jnp
    >>> F = pseudogradient([lambda x: x[0] * x[1], lambda x: -x[0] * x[1]])
    >>> print(F(jnp.array([2.0, 3.0])))
    [ 3. -2.]
    """

    def F(x: PyTree, *args: Any) -> PyTree:
        x = strategies(x)
        return mapping(x, Game.of(Players.of(x, "x"), costs, args, None, None))

    return F


_rows = jax.jit(Game.rows)


def _first_prices(earlier: Equilibrium | None, counts: tuple[int, int], dtype: Any) -> Any:
    """The earlier prices, if they are for as many constraints; else zeros."""
    known = (None, None) if earlier is None else (earlier.prices, earlier.equality_prices)
    if tuple(0 if prices is None else prices.size for prices in known) != counts:
        return np.zeros(sum(counts), dtype)
    return jnp.concatenate(jax.tree.leaves(known), dtype=dtype)


@on_any_mesh
@jax.jit
def _result(game: Game, solution: Solution) -> Equilibrium:
    """Take the prices out of the solve's variables, and add the players' costs."""
    players, history = game.players, solution.history
    fields: dict[str, Any] = {**vars(solution), "prices": None, "equality_prices": None}
    if history is not None:
        fields["history"] = History(**vars(history))
    if game.shared is not None:
        fields["x"], prices = solution.x
        count = _rows.eval_shape(game, players.layout.flat)[0].size
        for name, part in ("prices", prices[:count]), ("equality_prices", prices[count:]):
            fields[name] = part if part.size else None
        for name in "multipliers", "equality_multipliers":
            for field in name, f"named_{name}":
                fields[field] = fields[field] and fields[field][0]
        if history is not None:
            x, prices = history.x
            own = history.multipliers and history.multipliers[0]
            fields["history"] = History(x, history.residual, own, prices[:, :count])

    at = game, players.layout.flatten(fields["x"])
    costs: Any = masked(lambda at: Game.values(*at), at, solution.converged)
    if players.keyed:
        costs = dict(zip(players.names or (), costs, strict=True))
    return Equilibrium(**fields, costs=costs)
