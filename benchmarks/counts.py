"""Demand fitted to counts, beside Spiess's gradient method, and judged on counts that neither saw.

A network's own trips are the truth. The prior is the truth times random factors, and a count is
the true flow with Poisson's noise. Of the links that are no zone's connector and carry at least
100 vehicles, 30% have a count for the fit, and the others judge it.
"""

import time

import jax
import numpy as np
from scipy import sparse

from benchmarks.common import NETWORKS, header, row
from benchmarks.traffic import read
from jaxvi import traffic

# The standard deviations of the logarithms of a cell's factor, and of its zones'.
ERRORS = {"by cell": (0.5, 0.0), "by cell and zone": (0.3, 0.25)}
SEEDS = {"Anaheim": 3, "Chicago-Sketch": 1}


def case(net, kind, seed):
    """The prior, the counts for the fit, and those held out."""
    rng, (cell, zone) = np.random.default_rng(seed), ERRORS[kind]
    logs = cell * rng.normal(size=len(net.trips))
    for side in net.origins, net.destinations:
        logs += zone * rng.normal(size=len(net.zones))[np.searchsorted(net.zones, side)]
    flows = np.asarray(traffic.assign(net, gap=1e-10).flows)
    roads = ~np.isin(net.tails, net.zones) & ~np.isin(net.heads, net.zones) & (flows >= 100)
    table = {"link_id": net.link_ids[roads], "count": rng.poisson(flows[roads])}
    counts = traffic.read_counts(table, net)
    seen = rng.uniform(size=len(counts)) < 0.3
    return net.trips * np.exp(logs), counts[seen], counts[~seen]


def spiess(net, counts, prior, steps):
    """Steepest descent on the squared misses in relative changes, with each step's routes fixed."""
    trips, links, eq = prior.copy(), [own[0] for own in counts.links], None
    for _ in range(steps):
        eq = traffic.assign(net, gap=1e-6, demand=trips, start=eq)
        paths = eq.paths.to_arrays()
        lengths, shares = np.diff(paths["offsets"]), paths["flows"] / trips[paths["pair"]]
        entries = np.repeat(shares, lengths), (paths["links"], np.repeat(paths["pair"], lengths))
        use = sparse.csr_array(entries, (len(net.tails), len(trips)))[links]
        misses = use @ trips - counts.values
        slope = use.T @ misses
        change = use @ (trips * slope)
        length = min(change @ misses / (change @ change), 0.99 / max(slope.max(), 1e-300))
        trips = trips * (1 - length * slope)
    return trips


def methods(net, seen, prior):
    yield "the prior", lambda: prior
    for steps in 10, 50:
        yield f"Spiess, {steps} steps", lambda steps=steps: spiess(net, seen, prior, steps)
    yield "estimate_demand", lambda: traffic.estimate_demand(net, seen, prior, progress=False).trips


def main():
    jax.config.update("jax_enable_x64", True)
    if not NETWORKS.is_dir():
        print("The public networks are absent: set JAXVI_NETWORKS to their folder.")
        return
    header(
        "Means over the seeds. Seconds are the processor's, and include compiling.",
        *("network", "prior's error", "method", "%RMSE, seen", "%RMSE, unseen"),
        *("GEH under 5, unseen, %", "moved, %", "seconds"),
    )
    for name, seeds in SEEDS.items():
        net = read(name)
        for kind in ERRORS:
            figures = {}
            for seed in range(seeds):
                prior, seen, unseen = case(net, kind, seed)
                for method, fit in methods(net, seen, prior):
                    start = time.process_time()
                    trips = fit()
                    seconds, eq = time.process_time() - start, traffic.assign(net, demand=trips)
                    known, new = traffic.validate(eq, seen), traffic.validate(eq, unseen)
                    moved = np.abs(trips - prior).sum() / prior.sum()
                    own = known.percent_rmse, new.percent_rmse, 100 * new.share_under_5
                    figures.setdefault(method, []).append((*own, 100 * moved, seconds))
            for method, own in figures.items():
                row(name, kind, method, *(f"{cell:.1f}" for cell in np.mean(own, 0)))


if __name__ == "__main__":
    main()
