"""What every result has: a status, its message, and a display."""

import html
import textwrap
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxvi._jax.pytree import is_traced
from jaxvi.core.status import Status, describe, readable


class Result:
    """The base of every result. A subclass is a `pytree` with a field `_code`, and defines `_rows`.

    The status is kept as an array, so that it can be traced and batched. A batch has a length, and
    is indexed as an array of its shape would be.
    """

    _code: Array

    @property
    def converged(self) -> Array:
        """Whether the residual or gap met the tolerance."""
        return self._code == Status.CONVERGED.value

    @property
    def status(self) -> Status | Array:
        """Why it stopped. Print it for advice. In a batch, an array of codes."""
        return readable(self._code)

    @property
    def message(self) -> str:
        """The status in words; for a batch, a line for each status with its count."""
        return describe(self._code)

    def __bool__(self) -> bool:
        return True  # which `__len__` would otherwise decide

    def __len__(self) -> int:
        if not np.ndim(self._code):
            raise TypeError(f"This {type(self).__name__} is one result, and not a batch.")
        return len(self._code)

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        len(self)
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
        shape = self._code.shape
        if not is_traced(parts):
            # JAX would clamp an index that is out of range, and let one reach into the members.
            np.broadcast_to(False, shape)[parts]
        return jax.tree.map(lambda a: a[*parts, *[slice(None)] * (a.ndim - len(shape))], self)

    def _rows(self) -> dict[str, str]:
        """What to display below the status. It is called only when the numbers are known."""
        raise NotImplementedError

    def _table(self) -> dict[str, str]:
        if is_traced(self) or not isinstance(self._code, Array | np.ndarray | np.generic):
            return {name: repr(value) for name, value in vars(self).items()}
        batch = {"batch": str(self._code.shape)} if self._code.ndim else {}
        return {**batch, "status": self.message, **self._rows()}

    def __repr__(self) -> str:
        return as_text(type(self).__name__, self._table())

    def _repr_html_(self) -> str:
        return as_html(self._table())


class _Text(str):
    __repr__ = str.__str__


def show(tree: Any) -> str:
    """A pytree of arrays in brief."""

    def text(a: Array) -> _Text:
        return _Text(np.array2string(np.asarray(a), precision=6, threshold=30, suppress_small=True))

    return repr(jax.tree.map(text, tree))


def span(values: Any, form: str) -> str:
    """One number, or the least and the greatest of a batch."""
    ordered = np.sort(np.asarray(values), None)
    return " to ".join(dict.fromkeys(format(v, form) for v in ordered[:: max(ordered.size - 1, 1)]))


def as_text(title: str, rows: dict[str, str]) -> str:
    """A result's named rows, for a terminal."""
    width = max(12, *(len(name) + 1 for name in rows))
    hung = (textwrap.indent(text, " " * (width + 2)).lstrip() for text in rows.values())
    return "\n".join([title, *(f"  {n:<{width}}{t}" for n, t in zip(rows, hung, strict=True))])


def as_html(rows: dict[str, str]) -> str:
    """The same, for a notebook."""
    left = 'style="text-align:left;vertical-align:top"'
    plain = 'style="margin:0;white-space:pre-wrap;background:none"'
    cells = (
        f"<tr><th {left}>{name}</th><td {left}><pre {plain}>{html.escape(text)}</pre></td></tr>"
        for name, text in rows.items()
    )
    return f"<table>{''.join(cells)}</table>"
