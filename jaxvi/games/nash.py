"""`solve`: from costs and sets to an equilibrium."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxvi import _solutions, _solve
from jaxvi._jax.pytree import PyTree, replace
from jaxvi._jax.sharding import on_any_mesh
from jaxvi._jax.tracing import snapshot
from jaxvi.core import run
from jaxvi.core.failure import masked
from jaxvi.core.problem import Solver, Task
from jaxvi.core.solution import Solution
from jaxvi.games import restarts
from jaxvi.games.equilibrium import Equilibria, Equilibrium, History
from jaxvi.games.game import EVERYONE, Game, mapping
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
    private: Any = None,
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
        sets: a set or convex term for each player, likewise, or one that applies to each. It sees
            only that player's strategy: for constraints that involve the others, use `private`.
        x0: the first strategies: an array with a row for each player, or a tuple or dict with any
            pytree for each. An earlier `Equilibrium` starts the prices and multipliers too.
        solver: any solver that fits the sets. With `shared` or `private`, its variables are the
            pair (strategies, prices).
        shared: constraints on all the strategies together: a JAX function with `shared(x, *args)`
            at most zero, or a set such as `Polyhedron` or `Inequalities`, which may also hold
            equalities. The costs must be defined where these are broken.
        private: for each player, None or constraints of the same kinds as `shared`. They see all
            the strategies and bind that player alone, which makes a generalised Nash game.
        weights: a positive number for each player, who then pays the shared prices / weight.
            Each choice gives one of Rosen's normalised equilibria.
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
    game, K, task, z0 = _posed(costs, sets, x0, shared, private, weights, args)
    settings = tol, max_steps, history, smoothing, linear_solver
    task, methods, limits = _solve.plan(task, K, solver, *settings)
    return _result(game, run.solution(task, restarts.equilibrium(game, task, methods, z0, limits)))


def solutions(
    costs: Any,
    sets: Any,
    x0: PyTree,
    count: int = 8,
    *,
    shared: Any = None,
    private: Any = None,
    weights: Any = None,
    args: PyTree = (),
    starts: int = 100,
    linear_solver: str | None = None,
) -> Equilibria:
    """Look for up to `count` equilibria with distinct strategies. Others may exist.

    The game is given as in `solve`, and each equilibrium passes the same checks. `count`, `starts`
    and the result are as in `vi.solutions`.
    """
    game, K, task, z0 = _posed(costs, sets, x0, shared, private, weights, args)
    each, size = jax.tree_util.Partial(restarts.equilibrium, game), game.players.layout.size
    found, isolated = _solutions.search(each, task, K, z0, size, count, starts, linear_solver)
    return Equilibria(**vars(_results(game, found)), isolated=isolated)


def _posed(
    costs: Any, sets: Any, x0: PyTree, shared: Any, private: Any, weights: Any, args: PyTree
) -> tuple[Game, Any, Task, PyTree]:
    """The game, and the set, the task and the start of its variational inequality."""
    earlier = x0 if isinstance(x0, Equilibrium) else None
    x0 = strategies(x0.x if isinstance(x0, Solution) else x0)
    players = Players.of(x0, "x0")
    game = Game.of(players, costs, *snapshot((args, shared, weights, private)))
    K, z0 = players.product(sets), x0
    if game.is_joint:
        counts = [len(owners) for owners in game.binds()]
        if sum(counts):
            K = Product(K, Duals(np.repeat([0, -np.inf], counts), np.inf))
            z0 = x0, _first_prices(earlier, sum(counts), game)
        else:
            game = replace(game, shared=None, private=())
    if earlier is not None:
        z0 = _warm_start(earlier, z0, game.is_joint)
    return game, K, *_solve.prepare(mapping, K, z0, (game,))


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


def _first_prices(earlier: Equilibrium | None, count: int, game: Game) -> Any:
    """The earlier prices, if they are for as many constraints of each kind; else zeros."""
    zeros = np.zeros(count, game.players.layout.dtype)
    if earlier is None:
        return zeros
    wanted = _by_name(game, zeros)
    known = {name: getattr(earlier, name) for name in wanted}
    if jax.tree.map(np.shape, known) != jax.tree.map(np.shape, wanted):
        return zeros
    return jnp.concatenate(jax.tree.leaves(list(known.values())), dtype=zeros.dtype)


def _by_name(game: Game, prices: Any) -> dict[str, Any]:
    """The vector of prices as the fields of an `Equilibrium`, in the vector's order."""
    fields: dict[str, Any] = {}
    players, (g, h) = game.players, game.binds()
    for name, owners, part in (
        ("prices", g, prices[: len(g)]),
        ("equality_prices", h, prices[len(g) :]),
    ):
        ends = np.searchsorted(owners, np.arange(EVERYONE, len(players) + 1))
        shared, *own = (part[a:b] if b > a else None for a, b in itertools.pairwise(ends))
        each = dict(zip(players.names or (), own, strict=True)) if players.keyed else tuple(own)
        fields[name], fields[f"private_{name}"] = shared, each if jax.tree.leaves(own) else None
    return fields


@jax.jit
def _results(game: Game, found: Solution) -> Equilibrium:
    return jax.vmap(_result, (None, 0))(game, found)


@on_any_mesh
@jax.jit
def _result(game: Game, solution: Solution) -> Equilibrium:
    """Take the prices out of the solve's variables, and add the players' costs."""
    players, history = game.players, solution.history
    fields = vars(solution) | _by_name(game, solution.x[1] if game.is_joint else ())
    if history is not None:
        fields["history"] = History(**vars(history))
    if game.is_joint:
        fields["x"], count = solution.x[0], np.sum(game.binds()[0] == EVERYONE)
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
