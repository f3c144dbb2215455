"""Networks from users' files, and results as tables and files."""

from jaxvi.traffic.files.counts import Counts, read_counts
from jaxvi.traffic.files.errors import FileError, FileWarning
from jaxvi.traffic.files.flows import read_flows
from jaxvi.traffic.files.reader import read
from jaxvi.traffic.files.results import link_table, pair_table, path_table, turn_table
from jaxvi.traffic.files.saved import load, save
from jaxvi.traffic.files.writers import write

__all__ = [
    "Counts",
    "FileError",
    "FileWarning",
    "link_table",
    "load",
    "pair_table",
    "path_table",
    "read",
    "read_counts",
    "read_flows",
    "save",
    "turn_table",
    "write",
]
