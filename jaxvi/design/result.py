"""What `minimize` returns."""

from typing import Any

import numpy as np
from jax import Array

from jaxvi._jax.pytree import PyTree, exportable, pytree
from jaxvi.core.result import Result, show, span
from jaxvi.core.status import Status

_MEANINGS = {
    Status.CONVERGED: "the first-order conditions hold to tol. Other starts may do better.",
    Status.MAX_STEPS: "the step limit came first. Raise max_steps, or try another optimiser.",
    Status.STALLED: (
        "no better point was found nearby. This may be the edge of where equilibria are found, a "
        "jump in the loss, or as close as the solves' accuracy allows: tighten them, or loosen "
        "tol. An Optax optimiser also stalls at a minimum on a kink."
    ),
    Status.EMPTY_SET: (
        "no parameters nearby meet the constraints, and those returned come closest. Look at "
        "`constraints`, and loosen them or start elsewhere."
    ),
    Status.NOT_FINITE: (
        "at the first parameters, the solve failed, or the loss, a constraint or a gradient is "
        "not finite. Look at `equilibrium`, and start elsewhere."
    ),
    Status.INVALID_SETTING: "lower is above upper, or tol is negative. Check them.",
}


@exportable
@pytree
class Design(Result):
    """The best parameters that `minimize` met. Under `vmap`, every field gains a leading axis.

    They have the lowest loss among those that meet the constraints to `tol`, or else the least
    violation. `converged` marks a stationary point, which need not be the best one.

    Attributes:
        params: laid out as the first ones, and within the bounds.
        equilibrium: the result of the solve at `params`.
        loss: the loss there.
        constraints: their values there, laid out as the function returns them; None without any.
        multipliers: for each constraint, how much the loss would fall per unit by which it were
            loosened. They are laid out likewise, and are estimates unless the search converged.
        residual: the larger of the worst violation and the largest entry of the Lagrangian's
            gradient that no bound blocks. At a kink, that gradient is a mean over its sides.
        steps: the number of the optimiser's steps.
        evaluations: the number of solves with a gradient, those of line searches included.
        failures: how many of these failed, or gave a value or gradient that was not finite.
        losses, residuals: entry k is the value after step k. There are `max_steps + 1` entries;
            those after the last step repeat it.
        history: with `history=True`, the parameters after each step, likewise.
    """

    params: PyTree
    equilibrium: Any
    loss: Array
    residual: Array
    steps: Array
    evaluations: Array
    failures: Array
    losses: Array
    residuals: Array
    history: PyTree
    _code: Array
    constraints: PyTree = None
    multipliers: PyTree = None

    @property
    def message(self) -> str:
        """What the status means for a design; for a batch, a line for each with its count."""
        codes, counts = np.unique(np.asarray(self._code), return_counts=True)
        lines = [f"{Status(int(code)).name}: {_MEANINGS[code]}" for code in codes]
        if np.ndim(self._code):
            lines = [f"{count} {line}" for count, line in zip(counts, lines, strict=True)]
        return "\n".join(lines)

    def _rows(self) -> dict[str, str]:
        rows = {"params": show(self.params)}
        rows["loss"] = f"{span(self.loss, '.8g')}, from {span(self.losses[..., 0], '.8g')}"
        if self.constraints is not None:
            rows |= {"constraints": show(self.constraints), "multipliers": show(self.multipliers)}
        rows["residual"] = span(self.residual, ".2e")
        counts = "steps", "evaluations", "failures"
        return rows | {name: span(getattr(self, name), "d") for name in counts}
