"""Running a command: JAX's settings, the work itself, and the summary."""

import sys
import warnings
from argparse import Namespace

import jax

from jaxvi.cli import assign, cache, check, destinations, report, study
from jaxvi.cli.inputs import reading_for
from jaxvi.traffic.files.errors import FileWarning

_COMMANDS = {
    "assign": assign.run,
    "check": check.run,
    "validate": study.validate,
    "estimate": study.estimate,
    "compare": study.compare,
}


def run(arguments: Namespace) -> int:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only a debugger would read them
    outputs = destinations.checked(arguments)
    reading = reading_for(arguments)
    command = _COMMANDS[arguments.command]
    with cache.compiled_code(not arguments.no_cache), warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", FileWarning)
        summary, problem = command(arguments, reading, outputs)
    for text in (str(warning.message) for warning in seen):
        if not cache.heals(text):
            report.warn(text)
            summary["warnings"].append(text)
    if arguments.json:
        report.write_json(summary, arguments.json)
    if not arguments.quiet:
        print(report.as_text(summary), file=sys.stderr if "-" in outputs.values() else sys.stdout)
    if problem:
        print(f"jaxvi: {problem}", file=sys.stderr)
    return 1 if problem else 0
