"""What the user asks of one reading, checked, and what the readers have to tell in return."""

import codecs
import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from jaxvi.traffic.files import names, units
from jaxvi.traffic.files.errors import listing

WARNING = "warning: "  # what starts a warning among a network's notes

_CHOICES = {
    "cost": ("bpr", "conical", "priority"),
    "decimal": (None, ".", ","),
    "reverse_rows": (None, "same", "parallel"),
    "unlisted_turns": (None, "allow", "ban"),
}
_ZERO_OR_MORE = "toll_factor", "distance_factor"
_POSITIVE = "default_speed", "default_capacity", "capacity_factor"


@dataclasses.dataclass
class Reading:
    """The options of `read`, which documents them, and the notes and files of one call."""

    toll_factor: float | None = None
    distance_factor: float | None = None
    nodes: Any = None
    zones: Any = None
    turns: Any = None
    unlisted_turns: str | None = None
    preload: Any = None
    classes: Any = None
    columns: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    where: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    use: str | None = None
    cost: str = "bpr"
    length_unit: str | None = None
    speed_unit: str | None = None
    time_unit: str | None = None
    default_speed: float | None = None
    default_capacity: float | None = None
    capacity_factor: float | None = None
    reverse_rows: str | None = None
    no_through: Any = None
    drop_unroutable: bool = False
    crs: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    files: list[Path] = dataclasses.field(default_factory=list)
    selected: set[str] = dataclasses.field(default_factory=set)  # keys of `where` that were found

    def __post_init__(self) -> None:
        self.columns, self.where = self.columns or {}, self.where or {}
        self._check_mappings()
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise ValueError(
                    f"{name} must be one of {listing(filter(None, choices))}, but it is {value!r}."
                    + " Other functions go to assign(cost=…)." * (name == "cost")
                )
        for name in (*_ZERO_OR_MORE, *_POSITIVE):
            value, positive = getattr(self, name), name in _POSITIVE
            good = isinstance(value, Real) and 0 <= float(value) < math.inf
            if value is not None and (not good or (positive and not value)):
                bound = "above zero" if positive else "zero or more"
                raise ValueError(f"{name} must be a number, {bound}, not {value!r}.")
        for quantity in units.USUAL:
            value = getattr(self, f"{quantity}_unit")
            if value is not None and units.size(quantity, str(value)) is None:
                usual = listing(units.USUAL[quantity])
                raise ValueError(f"{quantity}_unit must be a unit such as {usual}, not {value!r}.")
        if self.use is not None and not (isinstance(self.use, str) and self.use.strip()):
            raise ValueError(f"use must be a name such as 'auto' or 'truck', not {self.use!r}.")
        if self.crs is not None and str(self.crs).isdecimal():
            self.crs = f"EPSG:{self.crs}"
        try:
            b"\0\0\0\0".decode(self.encoding or "utf-8")
        except LookupError:
            problem = f"encoding must be a name such as 'cp1251', not {self.encoding!r}."
            raise ValueError(problem) from None
        self.encoding = self.encoding and codecs.lookup(self.encoding).name

    def _check_mappings(self) -> None:
        roles = [*names.ROLES, "lookup"]
        if not isinstance(self.columns, Mapping) or any(r not in roles for r in self.columns):
            raise ValueError(
                f"columns must map roles to your columns' names, but it is {self.columns!r}. "
                f"The roles are {listing(roles, len(roles))}."
            )
        if not isinstance(self.where, Mapping):
            raise ValueError(
                f"where must map columns to values, as in {{'period': 'AM'}}, not {self.where!r}."
            )

    def note(self, file: str, text: str) -> None:
        """Record a default or a choice that is very likely what the user means."""
        if (note := f"{Path(file).name}: {text}") not in self.notes:
            self.notes.append(note)

    def warn(self, file: str, text: str) -> None:
        """Record a doubt that could change the flows: its size, and the option that settles it."""
        if (warning := f"{Path(file).name}: {text}") not in self.warnings:
            self.warnings.append(warning)

    def remarks(self) -> list[str]:
        return [*(WARNING + warning for warning in self.warnings), *self.notes]
