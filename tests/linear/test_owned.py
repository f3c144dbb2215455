"""SuperLU's factors are freed by the thread that made them, as it requires."""

import queue
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse.linalg

from jaxvi.linear import host
from jaxvi.linear.owned import Owned


def test_factors_are_freed_where_they_were_made_whichever_thread_solves(monkeypatch):
    splu, freed = scipy.sparse.linalg.splu, queue.SimpleQueue()

    class Watched:
        def __init__(self, A, **options):
            self.solve, maker = splu(A, **options).solve, threading.current_thread()
            weakref.finalize(self, lambda: freed.put(threading.current_thread() is maker))

    monkeypatch.setattr(scipy.sparse.linalg, "splu", Watched)
    rng, (rows, columns) = np.random.default_rng(0), np.indices((5, 5)).reshape(2, -1)
    for A in rng.normal(size=(6, 5, 5)) + 5 * np.eye(5):
        with ThreadPoolExecutor(1) as pool:
            system = rows, columns, A.ravel(), np.zeros(()), np.ones(5)
            x = pool.submit(host.solve, *system, accuracy=1e-12).result()
        np.testing.assert_allclose(A @ x, 1)
    assert [freed.get(timeout=30) for _ in range(4)] == [True] * 4  # the last two are kept


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        Owned(lambda: 1 / 0)
    assert Owned(lambda: 1).value == 1


def test_a_process_that_still_has_factors_ends_cleanly():
    code = (
        "import scipy.sparse as s, scipy.sparse.linalg as l; from jaxvi.linear.owned import Owned;"
        "kept = Owned(lambda: l.splu(s.eye(3, format='csc'))); print(kept.value.shape)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "(3, 3)\n", "")
