"""A game as a variational inequality in the strategies and the prices of joint constraints."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.control import is_affine
from jaxvi._jax.pytree import PyTree, pytree, static
from jaxvi._jax.sharding import on_any_mesh
from jaxvi._jax.tracing import Traced, explained, trace_with
from jaxvi.games.players import Players
from jaxvi.linear.matrix import take
from jaxvi.numerics import checks
from jaxvi.sets import Set
from jaxvi.sets.base import Offer
from jaxvi.sets.custom import bind

# In place of a player's number, for a shared constraint.
EVERYONE = -1


@pytree
class Applied:
    """A user's function of x, with its further arguments filled in."""

    fn: Traced
    data: list[Any]

    @staticmethod
    def of(name: str, fn: Any, players: Players, args: PyTree) -> "Applied":
        checks.require_callable(name, fn)
        with explained(name, players.layout):
            return Applied(*trace_with(fn, players.layout.example, args))

    def __call__(self, x: PyTree) -> PyTree:
        return self.fn(x, self.data)


@pytree
class Game:
    """`costs` has a function for each player, or is one function that gives all their costs.

    The joint constraints are the `shared` ones, and then each player's `private` ones, or None.
    """

    costs: tuple[Applied, ...] | Applied
    shared: Set | Applied | None
    weights: Array | None
    private: tuple[Set | Applied | None, ...]
    players: Players = static()

    @staticmethod
    def of(
        players: Players, costs: Any, args: PyTree, shared: Any, weights: Any, private: Any = None
    ) -> "Game":
        if weights is not None:
            if shared is None:
                raise ValueError("weights divide up shared constraints, but there are none.")
            checks.require_positive("weights", weights)
            weights = players.vector("weights", weights)
        costs, shared = _costs(players, costs, args), _joint("shared", players, shared, args)
        return Game(costs, shared, weights, _private(players, private, args), players)

    @property
    def is_joint(self) -> bool:
        """Whether there are joint constraints, so that the variables are (strategies, prices)."""
        return any(each is not None for each in (self.shared, *self.private))

    def values(self, x: Array) -> Array:
        """Every player's cost at the flat x."""
        x = self.players.layout.unflatten(x)
        if isinstance(self.costs, Applied):
            return self.players.vector("what costs returns", self.costs(x))
        return self.players.layout.flatten([cost(x) for cost in self.costs])

    def gradients(self, x: Array) -> Array:
        """The slope of each player's cost in its own strategy."""
        players, layout = self.players, self.players.layout
        if isinstance(self.costs, Applied):
            mine = players.owners[None] == np.arange(len(players))[:, None]
            return jnp.where(mine, jax.jacrev(self.values)(x), 0).sum(0)

        def slope(cost: Applied, end: int, size: int) -> Array:
            value = lambda x: layout.flatten(cost(layout.unflatten(x)))[0]  # noqa: E731
            return jax.grad(value)(x)[end - size : end]

        ends = itertools.accumulate(players.sizes)
        return jnp.concatenate(list(map(slope, self.costs, ends, players.sizes)))

    def may_be_convex(self) -> bool:
        """Curved shared constraints, such as those against collisions, seldom leave it convex."""
        rows = lambda x: jnp.concatenate(self.rows(x))  # noqa: E731
        return not self.is_joint or is_affine(rows, self.players.layout.flat)

    def _rows_of(self, constraints: Set | Applied | None, x: Array) -> tuple[Array, Array]:
        layout, none = self.players.layout, jnp.zeros(0, x.dtype)
        if isinstance(constraints, Applied):
            return layout.flatten(constraints(layout.unflatten(x))), none
        if constraints is None:
            return none, none
        return constraints.constraints(x), constraints.equalities(x)

    def blocks(self, x: Array) -> list[tuple[Array, Array]]:
        """g(x) ≤ 0 and h(x) = 0: the shared ones, and then each player's private ones."""
        return [self._rows_of(each, x) for each in (self.shared, *self.private)]

    def rows(self, x: Array) -> tuple[Array, Array]:
        """All the joint g(x), and all the joint h(x)."""
        g, h = (
            jnp.concatenate([a for a in kind if a.size] or kind[:1])
            for kind in zip(*self.blocks(x), strict=True)
        )
        return g, h

    def binds(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of the `rows`, the player whom it binds, or `EVERYONE`."""
        if not self.is_joint:
            return np.zeros(0, np.int32), np.zeros(0, np.int32)
        blocks = _blocks.eval_shape(self, self.players.layout.flat)
        owners = np.arange(EVERYONE, len(self.private), dtype=np.int32)
        g, h = (np.repeat(owners, [a.size for a in kind]) for kind in zip(*blocks, strict=True))
        return g, h

    def payments(self, x: Array, prices: Array) -> Array:
        """The slope, in each player's own strategy, of what it pays for the joint constraints."""
        total, (g, h) = jnp.zeros_like(x), self.binds()
        for owner, constraints in enumerate((self.shared, *self.private), EVERYONE):
            if constraints is None:
                continue
            pull = jax.vjp(functools.partial(self._rows_of, constraints), x)[1]
            own = np.flatnonzero(g == owner), len(g) + np.flatnonzero(h == owner)
            (slope,) = pull(tuple(take(prices, at) if at.size else prices[:0] for at in own))
            if owner != EVERYONE:
                slope = jnp.where(self.players.owners == owner, slope, 0)
            elif self.weights is not None:
                slope /= jnp.where(self.weights > 0, self.weights, jnp.nan)[self.players.owners]
            total += slope
        return total


_blocks = jax.jit(Game.blocks)


@on_any_mesh
def mapping(z: PyTree, game: Game) -> PyTree:
    """F at the strategies, or with joint constraints at z = (strategies, prices)."""
    layout = game.players.layout
    if not game.is_joint:
        return layout.unflatten(game.gradients(layout.flatten(z)))
    x = layout.flatten(z[0])
    slopes = game.gradients(x) + game.payments(x, z[1])
    return layout.unflatten(slopes), -jnp.concatenate(game.rows(x))


def _costs(players: Players, costs: Any, args: PyTree) -> tuple[Applied, ...] | Applied:
    if callable(costs):
        return Applied.of("costs", costs, players, args)

    def own(player: int, cost: Callable[..., Any]) -> Applied:
        name = f"costs[{players.label(player)}]"
        applied = Applied.of(name, cost, players, args)
        result = applied.fn.shape
        if getattr(result, "size", None) != 1 or result.dtype.kind == "c":
            raise ValueError(f"{name} must return one real number, but it returns {result}.")
        return applied

    return tuple(itertools.starmap(own, enumerate(players.each("costs", costs))))


def _private(players: Players, private: Any, args: PyTree) -> tuple[Set | Applied | None, ...]:
    if private is None:
        return ()
    if not isinstance(private, list | tuple | Mapping):
        raise ValueError(
            f"private is a {type(private).__name__}, but it needs an entry for each player, such "
            "as [g, None]. Constraints that bind everyone at the same prices go in `shared`."
        )
    return tuple(
        _joint(f"private[{players.label(player)}]", players, own, args)
        for player, own in enumerate(players.each("private", private))
    )


def _joint(name: str, players: Players, given: Any, args: PyTree) -> Set | Applied | None:
    if given is None:
        return None
    if callable(given) and not isinstance(given, type):
        applied = Applied.of(name, given, players, args)
        results = jax.tree.leaves(applied.fn.shape)
        if not results or any(result.dtype.kind != "f" for result in results):
            raise ValueError(
                f"{name} must return numbers g(x) that are to be at most zero, such as "
                f"x.sum() - 1, but it returns {applied.fn.shape}."
            )
        return applied
    if hasattr(given, "constraints"):
        bound = bind(given, players.layout)
        if isinstance(bound, Set) and Offer.CONSTRAINTS in bound._offers:
            return bound
    raise ValueError(
        f"{name} is a {type(given).__name__} that gives no constraints. Pass a function g with "
        "g(x) ≤ 0, or one set such as Polyhedron or Inequalities."
    )
