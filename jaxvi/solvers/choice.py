"""Which methods run when the user names none. A problem's size counts its multipliers.

| Problem | Methods, in turn | Spare |
| --- | --- | --- |
| a set with only a linear minimiser | `GapDescent` | |
| no bounds, a set that is not conic, or no stored Jacobian | `Newton` | |
| up to size 128 | `Newton` | `InteriorPoint` |
| larger, with constraints or cones | `InteriorPoint`, `Newton` | |
| a larger box, where a Krylov method may win | 30 steps of `Newton`, `InteriorPoint` | `Newton` |
| any other larger box | `InteriorPoint` | `Newton` |

An affine problem of up to size 300 has `Lemke` as a last spare. Spare methods seldom rescue a
solve, so they run only outside `jit` and `vmap`, where nothing is compiled until it is needed.
"""

from jaxvi._jax.pytree import replace
from jaxvi.core.problem import Solver, Task
from jaxvi.core.run import Method
from jaxvi.linear.solver import DENSE_LIMIT, SMALL
from jaxvi.sets import Box, NonNegative, Polyhedron, Reals, SecondOrderCone
from jaxvi.sets.base import Offer, Term
from jaxvi.sets.boxes import Duals
from jaxvi.solvers.gap import GapDescent
from jaxvi.solvers.interior import InteriorPoint
from jaxvi.solvers.lemke import Lemke
from jaxvi.solvers.newton import Newton, plain

_PIVOTING = 300  # up to this size, dense pivoting is affordable as a last resort
_KRYLOV_STEPS = 30  # within which Newton solves most problems that suit a Krylov method
_FEW_STEPS = 100  # of a second method, where each costs a large factorisation


def first(K: Term) -> Solver:
    """The solver whose needs and step limit stand for the default's."""
    return GapDescent() if K._offers == Offer.LINEAR else Newton()


def methods(task: Task, solver: Solver) -> list[Method]:
    """The default's methods, given what `first` returned."""
    if not isinstance(solver, Newton):
        return [Method(solver)]
    K, linear = task.set, task.linear
    assert linear is not None
    multipliers = sum(K._counts_for(task.layout))
    size, cones = task.layout.size + multipliers, K._contains(SecondOrderCone)
    constrained = multipliers > 0 or K._contains(Duals)
    bounded = constrained or cones or K._contains(Box | NonNegative | Polyhedron)
    stored = linear.method_for(size) != "matrix_free"
    fits = InteriorPoint.fits(K) and bounded and stored
    interior = Method(InteriorPoint(), InteriorPoint.default_steps)
    second = Method(solver, _FEW_STEPS if size > DENSE_LIMIT else None)
    boxed = isinstance(K, Box | NonNegative | Reals) and linear.method_for(size) == "dense"
    newton = Method(solver, quick=plain.attempt if boxed and size <= plain.SIZE else None)
    if not fits:
        found = [newton]
    elif size <= SMALL:
        found = [newton, replace(interior, spare=True)]
    elif constrained or cones:
        # Friction is not monotone. A path may stall near a solution, which Newton then finds.
        found = [interior, replace(second, warm=cones)]
    elif linear.patience:
        found = [Method(solver, _KRYLOV_STEPS), interior, replace(second, spare=True)]
    else:
        found = [interior, replace(second, spare=True)]
    if linear.affine and bounded and Lemke.fits(K) and size <= _PIVOTING:
        found.append(Method(Lemke(), Lemke.default_steps, spare=True))
    return found
