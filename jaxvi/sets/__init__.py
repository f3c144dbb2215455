"""The sets K of a variational inequality."""

from jaxvi.sets.base import Set
from jaxvi.sets.boxes import Box, NonNegative, Reals
from jaxvi.sets.constrained import Inequalities
from jaxvi.sets.moving import Moving
from jaxvi.sets.polyhedron import Polyhedron
from jaxvi.sets.product import Product
from jaxvi.sets.round import Ball, SecondOrderCone
from jaxvi.sets.simplex import Simplex

__all__ = [
    "Ball",
    "Box",
    "Inequalities",
    "Moving",
    "NonNegative",
    "Polyhedron",
    "Product",
    "Reals",
    "SecondOrderCone",
    "Set",
    "Simplex",
]
