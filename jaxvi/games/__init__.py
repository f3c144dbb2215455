"""Nash and variational equilibria, from each player's cost function and set."""

from jaxvi.games.equilibrium import Equilibria, Equilibrium
from jaxvi.games.nash import pseudogradient, solutions, solve

__all__ = ["Equilibria", "Equilibrium", "pseudogradient", "solutions", "solve"]
