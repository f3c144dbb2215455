"""Checks on a problem, a point or a solver's settings.

`gap` and `gap_derivative` are JAX functions. The others return reports to print, and run outside
`jit`. Those that sample form dense Jacobians, and give evidence: a sample can refute a condition,
but never prove one.
"""

from jaxvi.diagnostics.conditions import convergence
from jaxvi.diagnostics.mistakes import Diagnosis, Finding, diagnose
from jaxvi.diagnostics.penalty import PenaltyReport, least_penalty
from jaxvi.diagnostics.points import Residuals, gap, gap_derivative, residuals
from jaxvi.diagnostics.report import Condition, Report
from jaxvi.diagnostics.rows import listing
from jaxvi.diagnostics.sampling import Monotonicity, monotonicity

__all__ = [
    "Condition",
    "Diagnosis",
    "Finding",
    "Monotonicity",
    "PenaltyReport",
    "Report",
    "Residuals",
    "convergence",
    "diagnose",
    "gap",
    "gap_derivative",
    "least_penalty",
    "listing",
    "monotonicity",
    "residuals",
]
