"""The ellipsoidal paper's Table 3: CPU time to a thousandth of the first error, as a ratio.

Each method runs under `jit` for just the steps that it needs, and keeps its best of several
batches of solves. The time includes what a solve does once, such as its search for an interior
start and its final residual. Examples 2 to 7 are generated at the paper's sizes.
"""

import time

import jax
import numpy as np

import jaxvi as vi
from benchmarks.common import header, row
from jaxvi import problems

BATCHES, SOLVES = 5, 20


def steps_and_time(example, method):
    solver = method(**example.data)
    run = jax.jit(lambda steps: example.solve(solver, tol=0, max_steps=steps).x)
    goal = example.error(example.x0) / 1000
    steps = next(k for k in range(1000) if example.error(run(k)) <= goal)
    seconds = []
    for _ in range(BATCHES):
        start = time.process_time()
        for _ in range(SOLVES):
            run(steps).block_until_ready()
        seconds.append((time.process_time() - start) / SOLVES)
    return steps, min(seconds)


def main():
    jax.config.update("jax_enable_x64", True)
    columns = "steps", "ms", "Projection's time / Ellipsoidal's", "the same, printed"
    header("Each pair is Ellipsoidal / Projection.", "example", *columns)
    examples = [problems.two_way_streets(), *map(problems.random_polytope, range(2, 8))]
    for number, example in enumerate(examples, 1):
        runs = [steps_and_time(example, method) for method in (vi.Ellipsoidal, vi.Projection)]
        (steps, seconds), printed = np.transpose(runs), example.printed["table 3, seconds"]
        counts, times = "{:.0f} / {:.0f}".format(*steps), "{:.2f} / {:.2f}".format(*1e3 * seconds)
        ratios = (f"{exact / inside:.2f}" for inside, exact in (seconds, printed))
        row(number, counts, times, *ratios)


if __name__ == "__main__":
    main()
