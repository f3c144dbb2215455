"""Choose the parameters of an equilibrium so as to minimise a loss, within limits."""

from jaxvi.design.driver import minimize
from jaxvi.design.result import Design

__all__ = ["Design", "minimize"]
