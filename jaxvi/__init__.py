"""Variational inequalities and equilibrium problems in JAX.

Names load on first use, so that the command line can answer without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxvi import design, diagnostics, games, markets, plot, problems, sets, terms, traffic
    from jaxvi._follow import Path, follow
    from jaxvi._solutions import Solutions, solutions
    from jaxvi._solve import solve
    from jaxvi._structure import JacobianStructure, jacobian_structure
    from jaxvi._sweep import sweep
    from jaxvi.core.solution import Solution
    from jaxvi.core.status import Status
    from jaxvi.solvers import *  # noqa: F403

__version__ = "0.1.0"

_MODULES = (
    "design",
    "diagnostics",
    "extend",
    "games",
    "markets",
    "plot",
    "problems",
    "sets",
    "terms",
    "traffic",
)
_HOMES = {
    "JacobianStructure": "_structure",
    "Path": "_follow",
    "Solution": "core.solution",
    "Solutions": "_solutions",
    "Status": "core.status",
    "follow": "_follow",
    "jacobian_structure": "_structure",
    "solutions": "_solutions",
    "solve": "_solve",
    "sweep": "_sweep",
}


def _names() -> list[str]:
    return sorted([*_HOMES, *importlib.import_module("jaxvi.solvers").__all__, "sets", "terms"])


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return _names()
    if name in _MODULES:
        return importlib.import_module(f"jaxvi.{name}")
    if name in _HOMES or (name[:1].isupper() and name in _names()):
        home = importlib.import_module(f"jaxvi.{_HOMES.get(name, 'solvers')}")
        return globals().setdefault(name, getattr(home, name))
    raise AttributeError(f"module 'jaxvi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*_names(), *_MODULES, "__version__"})
