"""Pictures of solves, sweeps and networks, on matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. None changes a matplotlib
setting, shows a figure or saves one.
"""

from jaxvi.plot.curves import convergence
from jaxvi.plot.networks import counts, difference, flows
from jaxvi.plot.paths import path
from jaxvi.plot.plane import field
from jaxvi.plot.sweeps import sweep

__all__ = ["convergence", "counts", "difference", "field", "flows", "path", "sweep"]
