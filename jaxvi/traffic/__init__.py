"""Traffic equilibrium on road networks: `read` a network, and `assign` its trips."""

from jaxvi.traffic import files
from jaxvi.traffic.assignment import assign, marginal_tolls
from jaxvi.traffic.comparison import Comparison, compare
from jaxvi.traffic.estimation import Estimate, estimate_demand
from jaxvi.traffic.files import *  # noqa: F403
from jaxvi.traffic.gap import imbalance, relative_gap
from jaxvi.traffic.model.choice import Logit
from jaxvi.traffic.model.costs import BPR, Affine, Conical, Polynomial, PriorityJunctions
from jaxvi.traffic.model.demand import Elastic, UserClass
from jaxvi.traffic.model.network import Network, UnroutableDemand
from jaxvi.traffic.model.turns import Turns
from jaxvi.traffic.paths.result import Equilibrium
from jaxvi.traffic.paths.select_link import SelectedTrips, select_link
from jaxvi.traffic.paths.skims import skims
from jaxvi.traffic.paths.used import Path, Paths
from jaxvi.traffic.solvers import (
    DualMultiplier,
    FrankWolfe,
    GapDescent,
    Parallel,
    PathEquilibration,
    RelaxedProjection,
    TwoPath,
)
from jaxvi.traffic.validation import Validation, validate

__all__ = [
    "BPR",
    "Affine",
    "Comparison",
    "Conical",
    "DualMultiplier",
    "Elastic",
    "Equilibrium",
    "Estimate",
    "FrankWolfe",
    "GapDescent",
    "Logit",
    "Network",
    "Parallel",
    "Path",
    "PathEquilibration",
    "Paths",
    "Polynomial",
    "PriorityJunctions",
    "RelaxedProjection",
    "SelectedTrips",
    "Turns",
    "TwoPath",
    "UnroutableDemand",
    "UserClass",
    "Validation",
    "assign",
    "compare",
    "estimate_demand",
    "imbalance",
    "marginal_tolls",
    "relative_gap",
    "select_link",
    "skims",
    "validate",
]
__all__ += files.__all__
