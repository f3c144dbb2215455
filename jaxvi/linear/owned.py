"""Objects that must be freed by the thread that made them."""

import atexit
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


class _Owner(threading.Thread):
    """A thread that runs its jobs in order, until it is given None."""

    def __init__(self) -> None:
        super().__init__(name="jaxvi-factors", daemon=True)
        # Unlike an executor's queue, this takes no lock, so a finaliser may use it at any point.
        self.jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self.start()
        atexit.register(self._finish)

    def run(self) -> None:
        while job := self.jobs.get():
            job()
            del job

    def _finish(self) -> None:
        """SuperLU spoils the exit status if Python must clear a thread that still has factors."""
        _exiting.set()
        self.jobs.put(None)
        self.join()


# There are as many owners as were ever needed at once, so the threads of a sweep need not queue.
_idle: list[_Owner] = []
_exiting = threading.Event()


class Owned:
    """`make()`, run on a thread that lives on, and drops the result once this object is gone."""

    def __init__(self, make: Callable[[], Any]) -> None:
        held: list[Any] = []
        done: Future[None] = Future()

        def job() -> None:
            try:
                held.append(make())
            except Exception as error:
                done.set_exception(error)
            else:
                done.set_result(None)

        self._held = held
        if _exiting.is_set():
            held.append(make())
            return
        try:
            owner = _idle.pop()
        except IndexError:
            owner = _Owner()
        weakref.finalize(self, owner.jobs.put, held.clear)
        owner.jobs.put(job)
        try:
            done.result()
        finally:
            _idle.append(owner)

    @property
    def value(self) -> Any:
        """Any thread may use it, but none may keep it longer than this object."""
        return self._held[0]
