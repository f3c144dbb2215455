"""Compiled functions kept on disk, so that a later process neither traces nor compiles them.

JAX's own cache is keyed by the lowered program, so a hit still pays for tracing. Here the key is
everything that the program is made from: the package's source, JAX's version and settings, the
machine, and the structure and shapes of the arguments. That is sound only for the package's own
functions on its own types, so nothing is kept unless a caller opens a `Store`.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import os
import pickle
import platform
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxvi._jax.pytree import is_traced

_SUFFIX = ".executable"
# XLA repeats all its simplifications for as long as these move anything out of a nest of loops.
_LOOP_PASSES = (
    "simplify-while-loops",
    "while-loop-invariant-code-motion",
    "while-loop-constant-sinking",
)


@dataclasses.dataclass
class Store:
    """Where executables are kept, if anywhere, and the options that XLA compiles them with."""

    folder: Path | None
    compiler_options: dict[str, Any] = dataclasses.field(default_factory=dict)
    _loaded: dict[Any, Any] = dataclasses.field(default_factory=dict)
    _lock: Any = dataclasses.field(default_factory=threading.Lock)

    def executable(self, name: str, signature: Any, lower: Callable[[], Any]) -> Any:
        with self._lock:
            if (name, signature) not in self._loaded:
                path = self._path(name, signature)
                found = _read(path) if path else None
                self._loaded[name, signature] = found or self._compile(lower(), path)
            return self._loaded[name, signature]

    def _path(self, name: str, signature: Any) -> Path | None:
        text = repr((name, signature, self.compiler_options, sorted(jax.config.values.items())))
        # A function or an object among the arguments has no text that says what it computes.
        if self.folder is None or " at 0x" in repr(signature):
            return None
        key = hashlib.sha256(_environment() + text.encode()).hexdigest()[:40]
        return self.folder / f"{name.rpartition('.')[2]}-{key}{_SUFFIX}"

    def _compile(self, lowered: Any, path: Path | None) -> Any:
        # JAX's own cache would only hold a second copy.
        setting = "jax_persistent_cache_min_compile_time_secs"
        before = jax.config.values[setting]
        jax.config.update(setting, float("inf"))
        try:
            compiled = lowered.compile(self.compiler_options or None)
        finally:
            jax.config.update(setting, before)
        if path:
            _write(path, compiled)
        return compiled


_open: list[Store] = []


def compile_quickly() -> None:
    """Have the open store compile in about a third of the time, for code about half as fast."""
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 0,
        "xla_llvm_disable_expensive_passes": True,
        "xla_disable_hlo_passes": ",".join(_LOOP_PASSES),
    }
    if jax.__version_info__ <= (0, 10, 2):  # later versions have only the slower emitters
        options["xla_cpu_use_fusion_emitters"] = False
    _open[-1].compiler_options = options


@contextlib.contextmanager
def kept_in(store: Store) -> Iterator[Store]:
    """Within this block, eager calls of functions under `jit` below go through the store."""
    _open.append(store)
    try:
        yield store
    finally:
        _open.remove(store)


def jit(fn: Any = None, *, static_argnames: Any = (), **options: Any) -> Any:
    """`jax.jit`, for a function that depends on its arguments alone and that a `Store` may keep."""
    if fn is None:
        return functools.partial(jit, static_argnames=static_argnames, **options)
    jitted = jax.jit(fn, static_argnames=static_argnames or None, **options)
    static = {static_argnames} if isinstance(static_argnames, str) else set(static_argnames)
    name, parameters = f"{fn.__module__}.{fn.__qualname__}", list(inspect.signature(fn).parameters)

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not _open or is_traced((args, kwargs)):
            return jitted(*args, **kwargs)
        given = dict(zip(parameters, args, strict=False)) | kwargs
        fixed = tuple((key, value) for key, value in given.items() if key in static)
        dynamic = (
            [value for key, value in zip(parameters, args, strict=False) if key not in static],
            {key: value for key, value in kwargs.items() if key not in static},
        )
        leaves, structure = jax.tree.flatten(dynamic)
        signature = structure, tuple(map(jax.typeof, leaves)), fixed
        compiled = _open[-1].executable(name, signature, lambda: jitted.lower(*args, **kwargs))
        return compiled(*dynamic[0], **dynamic[1])

    vars(call).update(lower=jitted.lower, trace=jitted.trace, eval_shape=jitted.eval_shape)
    return call


@functools.cache
def _environment() -> bytes:
    """A digest of the source, the versions, XLA's flags, the devices and the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as about:
        processor = next((row for row in about if row.startswith(("flags", "Features"))), processor)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    devices = [(own.device_kind, own.client.platform_version) for own in jax.local_devices()]
    versions = sys.version, np.__version__, jax.__version__, sys.modules["jaxlib"].__version__
    flags = sorted(item for item in os.environ.items() if item[0].startswith("XLA_"))
    digest.update(repr((versions, flags, devices, platform.machine(), processor, cores)).encode())
    return digest.digest()


def user_folder() -> Path | None:
    """This user's cache. None if it cannot be written, or if others could put code there."""
    names = "JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"
    own, *usual = (os.environ.get(name, "") for name in names)
    # A URL is JAX's shared store, and XDG says to ignore a relative path.
    homes = [os.path.expanduser(own) * ("://" not in own), *filter(os.path.isabs, usual)]
    with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
        folder = Path(next(filter(None, homes), None) or Path.home() / ".cache", "jaxvi")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = folder.stat()
        private = os.name != "posix" or (about.st_uid == os.getuid() and not about.st_mode & 0o022)
        if private and os.access(folder, os.W_OK):
            return folder
    return None


def _read(path: Path) -> Any:
    """None if the file is absent or damaged, which zlib's checksum tells."""
    try:
        code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
        device = jax.local_devices()[:1]
        compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=device
        )
    except Exception:  # whatever the cause, compiling again is the remedy
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the time of last use decides what a full cache drops
    return compiled


def _write(path: Path, compiled: Any) -> None:
    draft = path.with_suffix(f".{os.getpid()}.part")
    with contextlib.suppress(Exception):  # a full disk, or a program that cannot be serialized
        draft.write_bytes(zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), 1))
        draft.replace(path)
    with contextlib.suppress(OSError):
        draft.unlink()
