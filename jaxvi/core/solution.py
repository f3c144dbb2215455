"""What a solve returns."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxvi._jax.pytree import PyTree, exportable, pytree
from jaxvi.core.faults import KINK_ADVICE, Faults
from jaxvi.core.result import Result, show, span
from jaxvi.core.status import Status


@exportable
@pytree
class History:
    """Row k holds iterate k. There are `max_steps + 1` rows; those after the last step repeat it.

    `multipliers` is None unless the solver keeps estimates of its own.
    """

    x: PyTree
    residual: Array
    multipliers: PyTree = None


@exportable
@pytree
class Solution(Result):
    """The result of `solve`. It is a pytree: under `vmap`, every field gains a leading axis.

    Attributes:
        x: the solution, laid out as x0. After a failure, a finite point where the solver stopped.
        residual: ‖x − Π(x − F(x))‖∞ at `x`; for `Inequalities`, the residual of the KKT
            conditions; for a gap method, the gap.
        steps: the number of steps taken.
        evaluations: the number of evaluations of F, not counting derivatives.
        multipliers: of the inequalities of a `Polyhedron` or `Inequalities`, and for a `Product`
            one entry a part. None for other sets.
        equality_multipliers: of their equalities likewise, with F + ∇g u + ∇h v = 0.
        history: a `History`, if the solve asked for one.
        named_multipliers, named_equality_multipliers: if g or h returns a dict or another pytree,
            its multipliers laid out in the same way. Otherwise None.
        aux: with `has_aux=True`, the second result of F at `x`.

    `x`, the multipliers and `aux` have derivatives. Printing a failure names its worst rows.
    """

    x: PyTree
    residual: Array
    steps: Array
    evaluations: Array
    multipliers: PyTree
    equality_multipliers: PyTree
    history: History | None
    _code: Array
    _: dataclasses.KW_ONLY
    named_multipliers: PyTree = None
    named_equality_multipliers: PyTree = None
    aux: PyTree = None
    _faults: Faults | None = None

    @property
    def message(self) -> str:
        """The status in words; for a batch, a line for each status with its count."""
        stuck = [Status.MAX_STEPS, Status.STALLED, Status.ROUNDING]
        if self._faults is None or not (np.isin(self._code, stuck) & self._faults.kinked).any():
            return super().message
        doubt = "A constraint uses abs, max or the like, and may have a kink."
        return f"{super().message}\n{doubt} {KINK_ADVICE}"

    def _unknowns(self) -> list[tuple[str, PyTree]]:
        """The named parts of the vector that was solved for."""
        return [("x", self.x)]

    def _worst(self) -> str:
        """The rows that fail; in a batch, those of the first member that fails."""
        failed = np.argwhere(np.asarray(self._code) != Status.CONVERGED.value)
        if self._faults is None or not len(failed):
            return ""
        if not np.ndim(self._code):
            return self._faults.describe(self._unknowns())
        rows = jax.tree.map(np.asarray, self)[tuple(failed[0])]._worst()
        return rows and f"in member {failed[0].tolist()}, the first that failed\n{rows}"

    def _rows(self) -> dict[str, str]:
        rows = {"worst rows": worst} if (worst := self._worst()) else {}
        rows["x"], named = show(self.x), self.named_multipliers
        if self.multipliers is not None:
            rows["multipliers"] = show(self.multipliers if named is None else named)
        if self.aux is not None:
            rows["aux"] = show(self.aux)
        for name, form in ("residual", ".2e"), ("steps", "d"), ("evaluations", "d"):
            rows[name] = span(getattr(self, name), form)
        return rows
