"""Read the Jacobian's structure from the traces of F and the set, and choose a linear solver.

This runs before the kernel, while index arrays and the zeros of matrices can still be seen. What
is found is kept under all that it was found from, so it cannot go stale.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.pytree import is_traced, replace
from jaxvi._jax.sparsity.derivative import Derivative
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Solver, Task
from jaxvi.linear.recent import Recent
from jaxvi.linear.solver import METHODS, SMALL, Facts, LinearSolver
from jaxvi.sets.base import Offer

# Above this size, finding a pattern takes too long to do it for a derivative that may not come.
_LARGE = 100_000


def planned(task: Task, solver: Solver | None, method: str | None, linearises: bool) -> Task:
    """The task with its linear solver.

    Args:
        solver: the user's, if any. Its settings count for less than `method`.
        linearises: whether the steps need the Jacobian, and not only the derivatives.
    """
    if method is not None and method not in METHODS:
        names = ", ".join(map(repr, METHODS))
        raise ValueError(f"linear_solver is {method!r}. Leave it None, or use one of {names}.")
    own = LinearSolver() if solver is None else asked_by(solver.bind(task.layout))
    if own.preconditioner is not None and method not in (None, "matrix_free"):
        raise ValueError(f"A preconditioner has no use with linear_solver={method!r}. Drop one.")
    if method is None and (own.matrix_free is not None or own.preconditioner is not None):
        method = "dense" if own.matrix_free is False else "matrix_free"
    given, n = getattr(solver, "sparsity", None), task.layout.size
    if given is not None and given.shape != (n, n):
        raise ValueError(
            f"sparsity has shape {given.shape}, but x has {n} entries. Give a matrix of shape "
            f"{(n, n)} that is nonzero wherever the Jacobian of F can be."
        )
    given = given and given.array
    parts = task.F, task.args, task.set
    if not (linearises or is_traced(parts)):
        return replace(task, linear=own)  # nothing can ask for a Jacobian
    structure = _structure(jax.tree.structure(parts), _types(parts), task.layout)
    linear = structure.choose(jax.tree.leaves(parts), given, method, linearises)
    return replace(task, linear=replace(linear, preconditioner=own.preconditioner))


def asked_by(solver: Solver) -> LinearSolver:
    """The linear solver that a bound solver's own settings ask for."""
    return LinearSolver(
        getattr(solver, "matrix_free", None), getattr(solver, "preconditioner", None)
    )


def _types(tree: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
    kinds = map(jax.typeof, jax.tree.leaves(tree))
    return tuple(jax.ShapeDtypeStruct(k.shape, k.dtype, weak_type=k.weak_type) for k in kinds)


class _Structure:
    """What holds for all problems with one program."""

    def __init__(self, tree: Any, types: tuple[Any, ...], layout: Any) -> None:
        self.tree, self.types, self.layout = tree, list(types), layout
        self._given: Recent[Derivative | None] = Recent(2)
        jax.eval_shape(self._measure, self.types)
        self.z = jax.ShapeDtypeStruct((self.size,), layout.dtype)

    def _lifted(self, data: list[Any]) -> Lifted:
        F, args, K = self.tree.unflatten(data)
        return Lifted(Task(F, args, K, self.layout).problem(0))

    def _measure(self, data: list[Any]) -> None:
        lifted = self._lifted(data)
        self.size, self.coupled = lifted.size, lifted.scalars.coupled
        self.projects = self.coupled is not None and Offer.PROX in lifted.core._offers

    def _mapping(self, data: list[Any], z: Array, given: Any = None) -> Array:
        lifted = self._lifted(data)
        x = z[: lifted.n]
        f = (
            lifted.problem.F(x)
            if given is None
            else jnp.zeros_like(x).at[given[0]].add(x[given[1]])
        )
        return lifted.mapping(z, f)

    def _prox(self, data: list[Any], z: Array) -> Array:
        lifted = self._lifted(data)
        return jnp.where(self.coupled, lifted.on_x(lifted.core.prox, z), z)

    def _derivative(self, fn: Any) -> Derivative | None:
        try:
            return Derivative(fn, self.types, self.z)
        except (TypeError, ValueError, NotImplementedError):
            return None  # many solvers need no derivative, and the others will say what is wrong

    @functools.cached_property
    def mapping(self) -> Derivative | None:
        return self._derivative(self._mapping)

    @functools.cached_property
    def prox(self) -> list[Derivative | None]:
        return [self._derivative(self._prox)] if self.projects else []

    def choose(self, data: list[Any], given: Any, method: str | None, steps: bool) -> LinearSolver:
        affine = steps and self.mapping is not None and self.mapping.constant
        if method in ("dense", "matrix_free") or (method is None and self.size <= SMALL):
            return LinearSolver(method=method or "dense", affine=affine)
        mapping = self.mapping
        if given is not None:
            stand_in = functools.partial(self._mapping, given=given)
            mapping = self._given.get(lambda: self._derivative(stand_in), given)
        if mapping is None or None in self.prox or (self.size > _LARGE and not (steps or method)):
            return LinearSolver()
        from jaxvi.linear.detection import detect  # SciPy is slow to load

        reversible = all(part and part.reversible for part in (self.mapping, *self.prox))
        facts = Facts(self.size, reversible, self.size > self.layout.size)
        return replace(detect(mapping, self.prox, data, facts, method), affine=affine)


_structure = functools.lru_cache(maxsize=32)(_Structure)
