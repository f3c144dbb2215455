"""Run chunks of a batch on a thread for each core or device."""

import concurrent.futures
from typing import Any

import jax
import numpy as np

from jaxvi._jax import platform
from jaxvi._jax.tracing import Traced
from jaxvi._sweep.kernels import affordable, compiled, limits
from jaxvi.core.progress import progress_bar


def _workers() -> list[Any]:
    """The device of each thread. A lone CPU device takes a thread for each core."""
    devices = jax.local_devices(backend=platform.of())
    if len(devices) > 1 or devices[0].platform != "cpu":
        return devices
    return devices * platform.cores()


def run(
    fn: Traced, leaves: list[np.ndarray], members: np.ndarray, chunk: int | None, progress: Any
) -> list[np.ndarray]:
    """The results for these members, from a thread for each core or device."""
    devices, count = _workers(), len(members)
    x64 = jax.config.read("jax_enable_x64")
    heavy = sum(a.nbytes for a in fn.captured) + sum(a[0].nbytes for a in leaves) > 1 << 20
    # Few chunks waste least on their last members; more of them let a progress bar move.
    rounds = 8 if heavy or progress else 1
    width = min(chunk, count) if chunk else min(-(-count // (rounds * len(devices))), limits()[1])
    if chunk is None:
        width = affordable(compiled(fn.program, width, devices[0], x64), width)
    chunks = -(-count // width)
    devices = devices[: 1 if compiled(fn.program, width, devices[0], x64).may_deadlock else chunks]
    kernels = {
        device: (compiled(fn.program, width, device, x64).call, jax.device_put(fn.captured, device))
        for device in set(devices)
    }
    shapes = jax.tree.leaves(kernels[devices[0]][0].out_info)
    results = [np.empty((count, *shape.shape[1:]), shape.dtype) for shape in shapes]
    waiting, done = iter(range(chunks)), list[int]()

    def work(device: Any) -> None:
        kernel, captured = kernels[device]
        with jax.enable_x64(x64):  # a setting made by a context manager belongs to its thread
            for first in waiting:
                own = members[first::chunks]
                padded = np.pad(own, (0, width - len(own)), "edge")
                parts = kernel(captured, [a[padded] for a in leaves])
                for result, part in zip(results, parts, strict=True):
                    result[first::chunks] = np.asarray(part)[: len(own)]
                done.append(len(own))

    with concurrent.futures.ThreadPoolExecutor(len(devices)) as pool:
        try:
            _watch([pool.submit(work, device) for device in devices], done, count, progress)
        finally:
            list(waiting)  # after an error or Ctrl-C, start no more chunks
    return results


def _watch(threads: list[Any], done: list[int], total: int, progress: bool | None) -> None:
    """Wait for the threads, raise their errors, and show a bar if the work proves long."""
    with progress_bar(progress if jax.process_index() == 0 else False, total, "") as update:
        while not _wait(threads, 0.2):
            update(sum(done))
        update(total)


def _wait(threads: list[Any], seconds: float | None) -> bool:
    ended, going = concurrent.futures.wait(threads, seconds, concurrent.futures.FIRST_EXCEPTION)
    for thread in ended:
        thread.result()
    return not going
