"""The error that readers raise, the words it is made of, and the sizes past which they refuse."""

import contextlib
import functools
import importlib
import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxvi.traffic.model.network import counted as counted

LIMITS = {
    "zones": 1_000_000,
    "nodes": 20_000_000,
    "links": 20_000_000,
    "pairs": 200_000_000,
    "matrix cells": 2_500_000_000,
    "bytes": 4 * 2**30,
}
_BYTES_EACH = {"pairs": 150, "links": 600, "bytes": 4}  # the least memory that reading one takes


class FileError(ValueError):
    """A file or table that cannot be read or written.

    Attributes:
        file: its name.
        line: the line of a text file or the row of a sheet, from 1; the row of a DataFrame,
            from 0; or None if the fault is the whole file's.
    """

    def __init__(self, file: str, problem: str, line: int | None = None, unit: str = "line"):
        super().__init__(file, problem, line, unit)
        self.file, self.line = file, line

    def __str__(self) -> str:
        file, problem, line, unit = self.args
        return f"{file}: {problem}" if line is None else f"{file}, {unit} {line}: {problem}"


class FileWarning(UserWarning):
    """A doubt about how to read or write a file, with its size and the option that settles it."""


def limit(what: str) -> int:
    """The fixed limit, or less if that many could not fit in this machine's memory."""
    each = _BYTES_EACH.get(what)
    return min(LIMITS[what], _memory() // each) if each else LIMITS[what]


def require_within_limit(
    file: str, count: int | np.integer, what: str, line: int | None = None, *, so_far: bool = False
) -> None:
    if count > (most := limit(what)):
        found = f"found {'at least ' * so_far}{count:,} {what}, but the limit is {most:,}"
        reason = " in this machine's memory" * (most < LIMITS[what])
        advice = "Check that the file is the right one, and whole."
        raise FileError(file, f"{found}{reason}. {advice}", line)


@functools.cache
def _memory() -> int:
    """The bytes of the machine, of its container or of this process, whichever is least."""
    sizes = [2**62]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text(encoding="ascii")))
    with contextlib.suppress(ImportError):
        import resource

        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(size for size in sizes if size > 0)


def optional_library(name: str, file: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        wanted = "pyogrio shapely" if name in ("pyogrio", "shapely") else name
        problem = f"this kind of file needs {name}. Install it with: pip install {wanted}"
        raise FileError(file, problem) from error


def quote(found: Any) -> str:
    """A user's text for a message: short, and with no control characters."""
    text = str(found).strip()
    return repr(text if len(text) <= 70 else text[:70] + "…") if text else "nothing"


def listing(items: Iterable[Any], most: int = 12) -> str:
    items = list(items)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(quote, items[:most])) + more


def option(name: str, value: Any) -> str:
    """An option of `read`, as Python and as the command line spell it."""
    flag = name.replace("_", "-")
    shell = f"--no-{flag}" if value is False else f"--{flag} {shlex.quote(str(value))}"
    return f"{name}={value!r} ({shell})"


def column_option(role: str, name: str | None = "NAME") -> str:
    shell = shlex.quote(f"{role}={name or ''}")
    return f"columns={{{role!r}: {name!r}}} (--column {shell})"
