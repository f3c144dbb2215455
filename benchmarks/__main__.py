"""Run the benchmarks, each in a process of its own. Nothing else should be running."""

import argparse
import os
import platform
import subprocess
import sys
from importlib.metadata import version

NAMES = [
    "batches",
    "newton",
    "first_use",
    "first_answer",
    "accelerator",
    "large",
    "put",
    "monotone_layer",
    "maros",
    "siconos",
    "cutest",
    "power",
    "qp_layer",
    "robustness",
    "traffic",
    "traffic_parallel",
    "regional",
    "counts",
    "turns",
    "logit",
    "files",
    "command",
    "markets",
    "games",
    "generalised",
    "solutions",
    "leaders",
    "trajectories",
    "ellipsoidal",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark is called {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")

print(f"JAX {version('jax')}, Python {platform.python_version()}, {os.cpu_count()} cores")
failed = []
for name in names:
    print(f"\n## {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
