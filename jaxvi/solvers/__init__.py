"""The methods, one family a file."""

from jaxvi.solvers.anderson import Anderson
from jaxvi.solvers.decomposition import Decomposition
from jaxvi.solvers.descent import ResidualDescent
from jaxvi.solvers.ellipsoidal import Ellipsoidal
from jaxvi.solvers.gap import GapDescent
from jaxvi.solvers.interior import InteriorPoint
from jaxvi.solvers.lemke import Lemke
from jaxvi.solvers.multiplier import Multiplier
from jaxvi.solvers.newton import Newton
from jaxvi.solvers.projection import Extragradient, Projection
from jaxvi.solvers.relaxed import RelaxedProjection
from jaxvi.solvers.resolvent import Resolvent
from jaxvi.solvers.schemes import IterativeScheme, Relaxation
from jaxvi.solvers.single_call import ForwardReflected, GoldenRatio

__all__ = [
    "Anderson",
    "Decomposition",
    "Ellipsoidal",
    "Extragradient",
    "ForwardReflected",
    "GapDescent",
    "GoldenRatio",
    "InteriorPoint",
    "IterativeScheme",
    "Lemke",
    "Multiplier",
    "Newton",
    "Projection",
    "Relaxation",
    "RelaxedProjection",
    "ResidualDescent",
    "Resolvent",
]
