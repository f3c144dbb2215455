"""Whether `fusion` works with the installed JAX.

XLA aborts the process on a kernel that it cannot emit, so the trial runs in a process of its own.
That takes a few seconds, and a pass is remembered on disk. The releases of JAX on which the tests
have made this very trial need none.
"""

import contextlib
import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from jax import Array, lax

from jaxvi._jax.executables import user_folder

_PASSED = {(0, 10), (0, 11), (0, 12)}
_PATIENCE = 120  # seconds


@functools.cache
def fusion_works() -> bool:
    """It warns if not, and so only once."""
    if jax.__version_info__[:2] in _PASSED:
        return True
    folder = user_folder()
    note = folder and folder / f"fusion-{_installation()}.passed"
    if note and note.exists():
        return True
    if fault := _try_apart():
        warnings.warn(
            f"jaxvi cannot fuse its CPU kernels under JAX {jax.__version__} ({fault}). Results are "
            "the same, but small solves compile and run several times more slowly. Upgrade jaxvi, "
            "or set JAXVI_FUSION=0 to skip this trial and its warning.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    if note:
        with contextlib.suppress(OSError):
            note.touch()
    return True


def _installation() -> str:
    """A digest of all that the trial depends on."""
    versions = jax.__version_info__, jax.__version__, sys.modules["jaxlib"].__version__
    digest = hashlib.sha256(repr((versions, sys.version, os.environ.get("XLA_FLAGS"))).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:20]


def _try_apart(code: str = "from jaxvi._jax.probe import trial; trial()") -> str | None:
    """What went wrong, if anything."""
    if not sys.executable or getattr(sys, "frozen", False):
        return "there is no Python interpreter to try them in"
    settings = {"JAXVI_FUSION": "1", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    environment = os.environ | settings | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", code],
            env=environment,
            capture_output=True,
            timeout=_PATIENCE,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"the trial did not run: {type(error).__name__}"
    lines = done.stderr.decode(errors="replace").strip().splitlines()
    reason = lines[-1][:200] if lines else f"the trial ended with status {done.returncode}"
    return reason if done.returncode else None


def trial() -> None:
    """Raise an error, or abort, unless a sample of all that a kernel may hold is one, and right."""
    from jaxvi._jax import fusion, substitutes
    from jaxvi._jax.compact import compact

    def sample(A: Array, long: Array, wide: Array) -> Array:
        def step(_: Array, x: Array) -> Array:
            x = jax.numpy.linalg.solve(A @ A.T, lax.tanh(x).at[1:3].add(x[0]))
            y = wide @ lax.sin(wide[0] * x.max())
            return lax.cond(x[0] > 0, lax.cos, lax.exp, (long * x[1]).mean() + y[:4] / len(wide[0]))

        return lax.fori_loop(0, 3, step, A[0])

    shapes = (4, 4), substitutes.LIBRARY_SIZE - 1, (128, fusion.MOST_ENTRIES // 128)
    A, *rest = (np.random.default_rng(0).random(shape, np.float32) for shape in shapes)
    data = A + 4 * np.eye(4, dtype=np.float32), *rest
    if fusion.rewrite(jax.make_jaxpr(sample)(*data).jaxpr).size is None:
        raise RuntimeError("JAX has operations or parameters that are new")
    with tempfile.TemporaryDirectory() as folder:
        lowered = jax.jit(lambda *data: compact(lambda: sample(*data))).lower(*data)
        found = lowered.compile({"xla_dump_to": folder})(*data)
        if len(list(Path(folder).glob("*.o"))) > 3:
            raise RuntimeError("XLA no longer compiles a marked call as one kernel")
    if not np.allclose(found, jax.jit(sample)(*data), rtol=1e-4):
        raise RuntimeError("a fused kernel gave another result")
