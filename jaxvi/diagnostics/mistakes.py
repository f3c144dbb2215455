"""The usual reasons why a model does not solve, or solves to the wrong thing."""

import dataclasses
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from jaxvi._jax.pytree import PyTree
from jaxvi._solve import solve
from jaxvi.core.faults import KINK_ADVICE
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Task, runaway
from jaxvi.core.solution import Solution
from jaxvi.core.status import Status
from jaxvi.diagnostics.rows import Rows
from jaxvi.linear.matrix import full_precision

_LARGEST = 3000  # rows; the Jacobian is dense, and its singular values take seconds at this size
_LISTED = 8  # names in a sentence, and findings of one kind
_SAMPLES = 2  # nearby points, at which a slope that is zero only by chance is not
_ROUNDINGS = 16  # that a row's value may hold
_FAR = 1e6  # a variable that F drives outward has run off once it is this large
_BISECTIONS = 14  # which shrink a smooth function's change of slope far below the next share
_JUMP = 0.02
_CURVED = 32  # constraints that are searched for a kink, the most nearly active first


class Finding(NamedTuple):
    """One thing that is wrong with a model.

    Attributes:
        kind: "not finite", "unused", "empty", "runs off", "contradict", "repeat", "not unique" or
            "kink".
        names: the variables or rows concerned, as `listing` names them.
        text: a sentence, with advice.
    """

    kind: str
    names: tuple[str, ...]
    text: str


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found at the point of `solution`. `note` says what it could not examine."""

    solution: Solution
    findings: tuple[Finding, ...]
    note: str = ""

    def __repr__(self) -> str:
        texts = [f"{each.kind}: {each.text}" for each in self.findings]
        texts = [*(texts or ["None of the usual mistakes was found."]), self.note]
        lines = (textwrap.fill(t, 96, initial_indent="  ", subsequent_indent="    ") for t in texts)
        return "\n".join([f"Diagnosis of a solve that ended {self._status.name}", *lines]).rstrip()

    @property
    def _status(self) -> Status:
        return Status(int(self.solution.status))


def diagnose(
    F: Any, K: Any, x: PyTree, *, args: PyTree = (), shared: Any = None, weights: Any = None
) -> Diagnosis:
    """Look for the usual mistakes in a model, at the point where its solve ended.

    It finds rows that are not finite, variables that no row depends on, the constraints that make
    the set empty, variables that run off, rows that contradict or repeat each other, directions
    along which solutions are not unique, and constraints with a kink. It reads the dense Jacobian,
    so for a nonlinear model the findings hold to first order at that point.

    The arguments are those of `listing`. If x is not a `Solution`, the model is solved from it.

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> F = lambda x: {"a": x["a"] + x["b"] - 1, "b": x["a"] + x["b"] - 2}
    >>> found = diagnose(F, vi.sets.Reals(), {"a": 0.0, "b": 0.0}).findings
    >>> [finding.names for finding in found if finding.kind == "contradict"]
    [('a', 'b')]
    """
    solution = x if isinstance(x, Solution) else solve(F, K, x, args=args)
    rows = Rows.of(F, K, solution, args, shared, weights)
    findings, note = list(_not_finite(rows)), ""
    if findings:
        return Diagnosis(solution, tuple(findings))
    status, scalars = Status(int(solution.status)), _lifted(rows.task).scalars
    if len(rows.z) > _LARGEST:
        note = f"With more than {_LARGEST} rows, only values and kinks were examined."
        findings += _running_off(rows, status, rows.error > 0)
    else:
        model = _Linearised(rows, status == Status.CONVERGED)
        findings += [*model.steep(), *model.unused()]
        empty = [] if model.solved else list(model.empty())
        findings += empty or _running_off(rows, status, model.failing, model.ray)
        if scalars.coupled is not None or scalars.weight is not None:
            note = "With cones, balls, terms or a set of your own, dependent rows are not sought."
        elif not empty:
            findings += model.brought_back(findings).dependent()
    return Diagnosis(solution, (*findings, *_kinks(rows)), note)


def _lifted(task: Task) -> Lifted:
    return Lifted(task.problem(0))


@jax.jit
@full_precision
def _slopes(task: Task, z: Array, directions: Array) -> Array:
    """The change of the lifted mapping along each row of `directions`."""
    return jax.vmap(_lifted(task).linearise(z)[1])(directions)


def _finding(kind: str, rows: Rows, which: np.ndarray, text: str) -> Iterator[Finding]:
    """A finding about the rows in the mask `which`, if there are any. They fill the text's {}."""
    if names := tuple(rows.names[i] for i in np.flatnonzero(which)):
        yield Finding(kind, names, text.replace("{}", _listed(names)))


def _listed(names: tuple[str, ...]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def _not_finite(rows: Rows) -> Iterator[Finding]:
    broken = ~np.isfinite(rows.value)
    own = broken & (rows.dual | ~np.isfinite(rows.f))
    advice = "Check the data, and bound the variables away from where a log, root or ratio fails."
    text = "The rows {} are NaN or infinite." if own.any() else "A constraint has no slope in {}."
    yield from _finding("not finite", rows, own if own.any() else broken, f"{text} {advice}")


def _running_off(
    rows: Rows, status: Status, failing: np.ndarray, ray: Callable[[], np.ndarray] | None = None
) -> Iterator[Finding]:
    """The variables that are far out; or if the solve saw a ray and came back, those of the ray."""
    if status == Status.CONVERGED:
        return
    rising, falling = (rows.value < 0) & (rows.upper == np.inf), rows.value > 0
    driven = ~rows.dual & (rising | (falling & (rows.lower == -np.inf)))
    far = driven & (np.abs(rows.z) > _FAR) & (rising == (rows.z > 0))
    far = far & failing if (far & failing).any() or status != Status.UNBOUNDED else far
    driven &= failing
    if far.any() or status in (Status.UNBOUNDED, Status.DIVERGED):
        far = far if far.any() or ray is None else ray()
        text = (
            "F drives {} outward, and no bound stops it. Look for a missing bound or a wrong sign."
        )
        yield from _finding("runs off", rows, far if far.any() else driven, text)


def _nearby(rows: Rows, generator: np.random.Generator, reach: float) -> np.ndarray:
    """z with its variables moved at random, within their bounds and not onto them."""
    move = reach * np.where(rows.z == 0, 1, np.abs(rows.z)) * generator.uniform(-1, 1, len(rows.z))
    inside = np.clip(rows.z, rows.lower, rows.upper)
    down, up = 0.9 * (inside - rows.lower), 0.9 * (rows.upper - inside)
    move = np.where(down == 0, np.abs(move), np.where(up == 0, -np.abs(move), move))
    return (inside + np.where(rows.dual, 0, np.clip(move, -down, up))).astype(rows.z.dtype)


class _Linearised:
    """The model's Jacobian at its point, and what that shows."""

    def __init__(self, rows: Rows, solved: bool) -> None:
        generator, identity = np.random.default_rng(0), np.eye(len(rows.z), dtype=rows.z.dtype)
        points = [rows.z, *(_nearby(rows, generator, 0.5) for _ in range(_SAMPLES))]
        J, *others = (np.asarray(_slopes(rows.task, z, identity), float).T for z in points)
        self.rows, self.solved, self.eps = rows, solved, float(np.finfo(rows.z.dtype).eps)
        self.pattern = np.any([each != 0 for each in (J, *others)], 0)
        self.curved = np.any([each != J for each in others], (0, 2))
        self.broken, self.J = ~np.isfinite(J), np.where(np.isfinite(J), J, 0)
        # Singular values and errors below this share are taken for those of the solve.
        self.noise = self.eps**0.45

        z, value = rows.z.astype(float), rows.value.astype(float)
        self.sizes = np.abs(self.J) @ np.abs(z) + np.abs(value)
        force = np.where(np.abs(value) > self.noise * self.sizes, value, 0)
        near = self.noise * np.abs(z) + (rows.error if solved else 0)
        self.held = ((z - rows.lower <= near) & (force >= 0)) | (rows.lower == rows.upper)
        self.held |= (rows.upper - z <= near) & (force <= 0)
        self.held |= np.abs(value) >= runaway(rows.z.dtype)
        self.failing = ~self.held & (force != 0) & (not solved)

    def brought_back(self, findings: list[Finding]) -> "_Linearised":
        """The model with what ran off put near zero, where rounding hides none of its constants."""
        rows, gone = self.rows, [n for f in findings if f.kind == "runs off" for n in f.names]
        far = (np.abs(rows.z) > _FAR) & ~rows.dual
        if not gone or not far.any():
            return self
        near = rows.at(np.where(far, np.clip(np.sign(rows.z), rows.lower, rows.upper), rows.z))
        return _Linearised(near, False) if np.isfinite(near.value).all() else self

    def steep(self) -> Iterator[Finding]:
        text = "The rows {} have a slope that is NaN or infinite, as a root or a norm has at zero."
        steep = self.broken.any(1) & ~self.held & (not self.solved)
        yield from _finding("not finite", self.rows, steep, text)

    @property
    def idle(self) -> np.ndarray:
        """Variables in no row. One that a constant force holds at a bound is no mistake."""
        rows = self.rows
        settled = (self.held & ~self.pattern.any(1) & (rows.value != 0)) | rows.dual
        return ~self.pattern.any(0) & (rows.lower < rows.upper) & ~settled

    def unused(self) -> Iterator[Finding]:
        text = "No row depends on {}. Look for a missing term or a wrong name, or fix the variable."
        yield from _finding("unused", self.rows, self.idle, text)

    def empty(self) -> Iterator[Finding]:
        """The fewest constraints and bounds whose tangents contradict each other.

        A basic solution of the dual of "least worst violation" weights an irreducible such set.
        """
        rows, dual = self.rows, self.rows.dual
        A, x = -self.J[np.ix_(dual, ~dual)], rows.z[~dual].astype(float)
        b, identity, place = A @ x + rows.value[dual], np.eye(len(x)), np.flatnonzero(dual)
        own, equal = np.flatnonzero(~dual), rows.lower[dual] < 0
        A = np.concatenate([A, -A[equal], -identity, identity])
        b = np.concatenate([b, -b[equal], -rows.lower[own], rows.upper[own]])
        names = [rows.names[i] for i in (*place, *place[equal])]
        names += [
            f"the {side} bound of {rows.names[i]}" for side in ("lower", "upper") for i in own
        ]
        kept = np.flatnonzero(np.abs(b) < runaway(rows.z.dtype))
        if not len(kept):
            return
        scale = _inverse(np.abs(A[kept]).max(1))
        A, b = A[kept] * scale[:, None], b[kept] * scale
        unit = np.median(np.abs(b[b != 0])) if b.any() else 1
        bounds = [(None, None)] * len(x) + [(0, None)]
        cost, A = np.append(0 * x, 1), np.column_stack([A, -np.ones(len(b))])
        least = scipy.optimize.linprog(cost, A, b / unit, bounds=bounds, method="highs-ds")
        if least.status == 0 and least.fun > self.noise:
            guilty = kept[np.abs(least.ineqlin.marginals) > self.noise]
            found = tuple(dict.fromkeys(names[i] for i in guilty))
            text = f"No point meets all of these: {_listed(found)}."
            if any(self.curved[i] for i in place if rows.names[i] in found):
                text += " That is judged by their tangents, and is sure only if they are convex."
            yield Finding("empty", found, text)

    def ray(self) -> np.ndarray:
        """The variables of a direction without bound, along which F points outward everywhere."""
        rows, scale = self.rows, _inverse(np.abs(self.J).max(1))
        below, above = rows.lower > -np.inf, rows.upper < np.inf
        corner = np.where(below, rows.lower, np.where(above, rows.upper, rows.z))
        cost = scale * (rows.value + self.J @ np.where(below & above, 0, corner - rows.z))
        A = (scale[:, None] * self.J).T
        A = A * _inverse(np.abs(A).max(1))[:, None]
        A, bounds = np.concatenate([A[~above], -A[~below]]), np.stack([below - 1.0, 1.0 - above], 1)
        best = scipy.optimize.linprog(
            np.where(below & above, 0, cost), A, 0 * A[:, 0], bounds=bounds
        )
        direction = best.x if best.status == 0 and best.fun < 0 else 0 * cost
        return (np.abs(direction) > self.noise**0.5) & ~rows.dual

    def dependent(self) -> Iterator[Finding]:
        """The null spaces of the Jacobian of the variables that no bound holds."""
        rows, free = self.rows, np.flatnonzero(~self.held & ~self.broken.any(1))
        if not len(free):
            return
        A, left, right = self.J[np.ix_(free, free)], np.ones(len(free)), np.ones(len(free))
        for _ in range(10):  # Ruiz's scaling, so that units do not decide the rank
            scaled = np.abs(left[:, None] * A * right)
            left, right = (
                left * _inverse(scaled.max(1)) ** 0.5,
                right * _inverse(scaled.max(0)) ** 0.5,
            )
        U, singular, V = np.linalg.svd(left[:, None] * A * right)
        null = singular <= self.noise * singular[0]

        def mask(vector: np.ndarray) -> np.ndarray:
            large = np.abs(vector) > self.noise**0.5 * np.abs(vector).max()
            return np.isin(np.arange(len(rows.z)), free[large])

        def excess(weights: np.ndarray) -> float:
            """The combination's value, over what rounding and the weights' errors could leave."""
            doubts = self.noise * np.abs(rows.value) + _ROUNDINGS * self.eps * self.sizes
            doubt = np.abs(weights * left) @ doubts[free]
            return 0 if self.solved else abs((weights * left) @ rows.value[free]) / (doubt or 1)

        combinations = sorted(_sparse_basis(U[:, null].T), key=excess, reverse=True)
        for weights in combinations[:_LISTED]:
            which, contradicts = mask(weights), excess(weights) > 1
            if which.sum() == 1:
                text = "The row {} does not change with any variable that is free to move"
                text += ", and is not zero." if contradicts else ", and so decides nothing."
            elif contradicts:
                text = (
                    "The rows {} cannot all hold: a combination of them is constant, and not zero."
                )
            else:
                text = "One of the rows {} follows from the others, and so decides nothing."
            if (which & self.curved).any() and not self.solved:
                text += " That holds at this point, so try another start too."
            yield from _finding("contradict" if contradicts else "repeat", rows, which, text)

        if combinations and excess(combinations[0]) > 1:
            return  # there is no solution to be unique
        for direction in _sparse_basis(V[null])[:_LISTED]:
            which = mask(direction) & ~rows.dual
            if not (which & ~self.idle).any():
                continue
            moves = np.zeros(len(rows.z))
            moves[free] = direction * right
            levels = rows.z[which] / moves[which]
            if which.sum() > 1 and np.ptp(levels) < self.noise**0.5 * np.abs(levels).max():
                text = "Scaling {} together changes no row. Fix one of them as the numeraire."
            else:
                text = "To first order, {} can move without changing any row. Fix a variable, or "
                text += "add the condition that is missing."
            yield from _finding("not unique", rows, which, text)


def _inverse(sizes: np.ndarray) -> np.ndarray:
    return 1 / np.where(sizes > 0, sizes, 1)


def _sparse_basis(basis: np.ndarray) -> np.ndarray:
    """The same row space in echelon form, which keeps unrelated groups of entries apart."""
    if not len(basis):
        return basis
    pivots = scipy.linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)]
    return np.linalg.solve(basis[:, np.sort(pivots)], basis)


def _kinks(rows: Rows) -> Iterator[Finding]:
    """Constraints whose slope jumps, however short the piece of a line through the point."""
    generator, kinked = np.random.default_rng(0), np.zeros(len(rows.z), bool)
    for _ in range(2 * _SAMPLES if rows.dual.any() else 0):
        start, end = (_nearby(rows, generator, 4.0) for _ in range(2))

        def slope(share: float, start: np.ndarray = start, way: np.ndarray = end - start) -> Any:
            return np.asarray(_slopes(rows.task, start + share * way, way[None]))[0]

        first, last = slope(0.0), slope(1.0)
        level = np.finfo(first.dtype).eps ** 0.25 * (np.abs(first) + np.abs(last))
        bent = np.flatnonzero(rows.dual & ~kinked & (np.abs(last - first) > level))
        for row in bent[np.argsort(rows.value[bent])][:_CURVED]:
            low, high, before, after, changes = 0.0, 1.0, first[row], last[row], []
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                there = slope(middle)[row]
                if abs(there - before) > abs(after - there):
                    high, after = middle, there
                else:
                    low, before = middle, there
                changes.append(abs(after - before))
            kinked[row] = changes[-1] > max(_JUMP * changes[0], changes[-3] / 2)
    yield from _finding("kink", rows, kinked, f"The slope of {{}} jumps. {KINK_ADVICE}")
