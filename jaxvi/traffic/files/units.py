"""Units of length, time and speed, in their usual spellings."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxvi.traffic.files.text import plain

USUAL = {
    "length": ("m", "km", "ft", "mi"),
    "speed": ("km/h", "mph", "m/s", "ft/s"),
    "time": ("s", "min", "h"),
}
_METRES = {
    "m|mtrs?|met(?:er|re)s?": 1.0,
    "kms?|kilo ?met(?:er|re)s?": 1000.0,
    "ft|foot|feet|us ?(?:survey ?)?(?:ft|foot|feet)": 0.3048,
    "yds?|yards?": 0.9144,
    "mi|miles?": 1609.344,
}
_MINUTES = {
    "s|secs?|seconds?": 1 / 60,
    "mins?|minutes?": 1.0,
    "h|hrs?|hours?": 60.0,
}
# In metres a minute.
_SPEEDS = {"mph": 1609.344 / 60, "kph": 1000 / 60, "fps": 0.3048 * 60}
_LENGTH, _TIME = "|".join(_METRES), "|".join(_MINUTES)
_SPEED = re.compile(rf"({_LENGTH}) ?(?:per|p|an?)? ?({_TIME})(?: ?1)?")
# What may end a column's name as its unit.
PATTERN = rf"{'|'.join(_SPEEDS)}|(?:{_LENGTH})[ _/]?(?:per|p)?[ _]?(?:{_TIME})|{_LENGTH}|{_TIME}"


class Unit(NamedTuple):
    """A unit as it was spelled, and the option, column, file or tool that stated it."""

    name: str
    source: str


def size(quantity: str, name: str) -> float | None:
    """A length in metres, a time in minutes, or a speed in metres a minute. None if unknown."""
    words = re.sub(r"[\W_]+", " ", plain(name).lower().replace(".", "").replace("¹", "1")).strip()
    words = words.removeprefix("in ")
    if quantity != "speed":
        sizes = _METRES if quantity == "length" else _MINUTES
        return next((own for form, own in sizes.items() if re.fullmatch(form, words)), None)
    if words in _SPEEDS:
        return _SPEEDS[words]
    match = _SPEED.fullmatch(words)
    if not match or (match[1] == "m" and size("time", match[2]) == 60):  # m/h may mean miles
        return None
    return (size("length", match[1]) or 0) / (size("time", match[2]) or 1)


def speed_factor(stated: Mapping[str, str]) -> float:
    """What turns a length over a time into a speed.

    Times are in minutes unless stated. Speeds are by default in the length's unit an hour, but in
    km/h for metres and in mph for feet.
    """
    length, time, speed = (size(own, stated.get(own, "")) for own in ("length", "time", "speed"))
    if length is None:
        return 60 / (time or 1)
    usual = {1.0: _SPEEDS["kph"], 0.3048: _SPEEDS["mph"]}.get(length, length / 60)
    return length / (time or 1) / (speed or usual)
