"""The command's folder of compiled code, and how hard the compiler should work."""

import contextlib
import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxvi._jax.executables import Store, compile_quickly, kept_in, user_folder
from jaxvi.traffic.model.network import Network

_MEBIBYTES = 200  # the most that the folder holds, unless $JAXVI_CACHE_MB says otherwise
_SMALL = 50_000  # links × zones: a solve of under a second
_DAMAGED = re.compile(
    r"Error (?:reading|writing) persistent compilation cache entry for '([^'/]*)'"
)


@contextlib.contextmanager
def compiled_code(wanted: bool) -> Iterator[Store]:
    """Keep all compiled code: the solver's in a `Store`, and the rest in JAX's own cache."""
    with _kept_in(user_folder() if wanted else None) as store:
        yield store


@contextlib.contextmanager
def _kept_in(folder: Path | None) -> Iterator[Store]:
    most = _size_limit()
    jax.config.update("jax_enable_compilation_cache", folder is not None)
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    try:
        with kept_in(Store(folder)) as store:
            yield store
    finally:
        if folder:
            trim(folder, most)


def heals(warning: str) -> bool:
    """Whether JAX warns of a damaged entry. It would never replace one, so this removes it."""
    if found := _DAMAGED.match(warning):
        folder = Path(jax.config.values["jax_compilation_cache_dir"])
        for path in folder.glob(f"{glob.escape(found[1])}-*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()
    return found is not None


def tune_compiler(network: Network, solver: str) -> None:
    """On a small network the default solver ends long before optimised code would repay itself."""
    work = len(network.tails) * len(network.zones) * max(len(network.classes), 1)
    if solver == "default" and work <= _SMALL:
        compile_quickly()


def _size_limit() -> int:
    text = os.environ.get("JAXVI_CACHE_MB") or str(_MEBIBYTES)
    if not text.isdecimal():
        raise ValueError(f"JAXVI_CACHE_MB is {text!r}, expected a whole number such as 200.")
    return int(text) * 2**20


def trim(folder: Path, most: int) -> None:
    """Remove the code that was used longest ago, until at most so many bytes are left."""
    entries = []
    for path in folder.iterdir() if folder.is_dir() else ():
        with contextlib.suppress(OSError):  # another process may be trimming too
            if path.name.endswith((".executable", ".part", "-cache", "-atime")):
                entries.append((path.stat().st_mtime, path.stat().st_size, path))
    total = sum(size for _, size, _ in entries)
    for _, size, path in sorted(entries):
        if total > most:
            total -= size
            with contextlib.suppress(OSError):
                path.unlink()
