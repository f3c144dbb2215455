"""What a game's solve returns."""

import dataclasses

from jax import Array

from jaxvi._jax.pytree import PyTree, exportable, pytree
from jaxvi._solutions import Several
from jaxvi.core import solution
from jaxvi.core.result import show

# In the order in which the solve holds them.
_PRICES = "prices", "private_prices", "equality_prices", "private_equality_prices"


@exportable
@pytree
class History(solution.History):
    """A solve's history, with the prices of the shared inequalities after each step."""

    prices: Array | None = None


@exportable
@pytree
class Equilibrium(solution.Solution):
    """A `Solution` whose `x` holds the players' strategies. It can be the `x0` of another solve.

    Attributes:
        costs: each player's cost, without any convex term or payment at the prices. They are a
            vector, or a dict if x is one.
        prices: the multipliers of the shared inequalities, or None if there are none.
        equality_prices: those of the shared equalities, likewise.
        private_prices, private_equality_prices: those of the private constraints, with an entry
            or None for each player; None if no player has any.
        multipliers, equality_multipliers: those of the players' own sets, one entry a player.

    All of these have derivatives.
    """

    costs: PyTree
    prices: Array | None
    equality_prices: Array | None
    _: dataclasses.KW_ONLY
    private_prices: PyTree = None
    private_equality_prices: PyTree = None

    def _unknowns(self) -> list[tuple[str, PyTree]]:
        return [(name, getattr(self, name)) for name in ("x", *_PRICES)]

    def _rows(self) -> dict[str, str]:
        own = ((name, getattr(self, name)) for name in ("costs", *_PRICES))
        rows = super()._rows()
        first = {name: rows[name] for name in ("worst rows", "x") if name in rows}
        return first | {name: show(a) for name, a in own if a is not None} | rows


@exportable
@pytree
class Equilibria(Several, Equilibrium):
    """A batch of `Equilibrium`s, with the field `isolated` of `vi.Solutions`."""

    isolated: Array
