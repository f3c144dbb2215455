"""Which links a kind of vehicle may use: `allowed_uses`, groups of uses, and letters for modes."""

import collections
import re
import shlex

import numpy as np

from jaxvi.traffic.files import names, numbers
from jaxvi.traffic.files.errors import column_option, counted, listing, option, quote
from jaxvi.traffic.files.table import Table

# Words for an ordinary car, for everyone, and for uses that are plainly something else.
_CAR = frozenset("car cars auto autos automobile sov drive driving motorcar vehicle da".split())  # noqa: SIM905
_ALL = frozenset(["all", "any", "*"])
_OTHER = re.compile(
    "walk.*|ped.*|foot|bike|bicycle|cycle|bus|transit|rail.*|tram|train|aeroway|ferry|truck|trk"
    "|hgv|taxi|hov.*|parking|shoulder|none"
)
_LETTERS = {"c": "car", "t": "transit", "w": "walk", "b": "bicycle"}  # AequilibraE's


class Uses:
    """The uses that each row of a table allows, by name, with groups spelled out."""

    def __init__(self, groups: Table | None, definitions: Table | None, letters: bool) -> None:
        self._by_letter, self._letters = letters, dict(_LETTERS)
        self._groups: dict[str, list[str]] = {}
        if definitions is not None and {"use", "letter"} <= definitions.found.keys():
            own = (definitions.texts(definitions.found[role]) for role in ("letter", "use"))
            self._letters = {letter: use.lower() for letter, use in zip(*own, strict=True)}
            self._by_letter = True
        self._definitions, self._sizes = definitions, {}
        if definitions is not None and {"use", "car_equivalents"} <= definitions.found.keys():
            sizes = definitions.amounts("car_equivalents", blank=True).tolist()
            both = zip(definitions.texts(definitions.found["use"]), sizes, strict=True)
            self._sizes = {use.lower(): size for use, size in both if size > 0}
        if groups is not None:
            groups.require(*names.USE_GROUPS)
            own = (groups.texts(groups.found[role]) for role in names.USE_GROUPS)
            for group, members in zip(*own, strict=True):
                self._groups.setdefault(group.lower(), []).extend(self._words(members))

    def _words(self, cell: str) -> list[str]:
        words = re.split(r"[,;|/]" if re.search(r"[,;|/]", cell) else r"\s+(?!\d)", cell)
        found = []
        for word in filter(None, (word.strip("[]{}()'\" ") for word in words)):
            lower = word.lower()
            is_name = lower in _CAR | _ALL or lower in self._groups or _OTHER.fullmatch(lower)
            if not is_name and (self._by_letter or set(word) <= self._letters.keys()):
                known = lower in self._letters.values()
                found += [lower] if known else [self._letters.get(c, c) for c in word]
            else:
                found.append(lower)
        return found

    def _spelled_out(self, cell: str) -> set[str]:
        if cell.lower() != "none" and cell.lower() in numbers.BLANKS:
            return set(_ALL)
        found, waiting = set(), self._words(cell)
        while waiting:
            if (word := waiting.pop()) not in found:
                found.add(word)
                waiting += self._groups.get(word, [])
        return found

    def car_equivalents(self, use: str) -> float:
        """What the table of uses gives a class of this use; 1 if it does not say."""
        words = [own for own in self._words(use) if own in self._sizes] or self._spelled_out(use)
        sizes = {self._sizes[own] for own in words if own in self._sizes}
        if len(sizes) > 1 and self._definitions and use.lower() not in _CAR:
            self._definitions.warn(
                f"the uses in {quote(use)} differ in their pce, so that class counts as 1. To "
                "settle it, give the class its car_equivalents."
            )
        return sizes.pop() if len(sizes) == 1 else 1.0

    def doubt_sizes(self, uses: list[str]) -> None:
        """Without classes, every trip counts as one car."""
        odd = {use: size for use in uses if (size := self._sizes.get(use.lower(), 1)) != 1}
        if odd and self._definitions:
            use, size = next(iter(odd.items()))
            self._definitions.warn(
                f"gives {quote(use)} a pce of {size:g}, but its trips count as one car each. To "
                f"apply it, make them a class, as in classes=[{{'name': {use!r}}}] (--class "
                f"{shlex.quote(use)}). To confirm, use {column_option('car_equivalents', None)}."
            )

    def permits(self, table: Table, use: str | None, known_only: bool = False) -> np.ndarray:
        """Whether each row is open to `use`: one name, or several of which any will do.

        With `known_only`, a use that neither the table nor a group names counts as a car.
        """
        if "allowed_uses" not in table.found:
            return np.ones(len(table), bool)
        cells = table.texts(table.found["allowed_uses"])
        allowed = {cell: self._spelled_out(cell) for cell in set(cells)}
        named = set().union(*allowed.values(), self._groups, *self._groups.values())
        wanted = {word for own in self._words(use or "car") for word in (own, own.lower())}
        if wanted & _ALL:
            return np.ones(len(table), bool)
        if known_only and not wanted & (named | _CAR):
            count = sum(bool(allowed[cell] & _CAR) and not allowed[cell] & _ALL for cell in cells)
            # A class such as `commuters` is surely cars, but one such as `truck` may not be.
            tell = table.warn if count and any(map(_OTHER.fullmatch, wanted)) else table.note
            tell(
                f"names no use {quote(use)}, so that class may take the {counted(count, 'row')} "
                f"for cars. To settle it, give the class the use 'car' or {quote(use)}."
            )
            wanted = {"car"}
        wanted |= _ALL | (_CAR if wanted & _CAR else set())
        is_open = {cell: bool(own & wanted) for cell, own in allowed.items()}
        return np.array([is_open[cell] for cell in cells])

    def permits_each(self, table: Table, classes: list[tuple[str, bool]]) -> np.ndarray:
        """A row for each class, given its use and whether that was stated; or one for all trips."""
        if not classes:
            return self.permits(table, table.reading.use)[None]
        return np.stack([self.permits(table, use, not stated) for use, stated in classes])

    def report(self, links: Table, is_open: np.ndarray, chosen: bool) -> None:
        """Tell of the links that no trip may use. `chosen` is whether the user named the use."""
        if is_open.all():
            return
        column = links.found["allowed_uses"]
        cells = links.texts(column)
        closed = collections.Counter(cells[row] for row in np.flatnonzero(~is_open))
        kinds = listing(cell for cell, _ in closed.most_common())
        words = [word for cell, _ in closed.most_common() for word in self._words(cell)]
        strange = [word for word in words if not _OTHER.fullmatch(word)]
        advice = f"Name the trips' use, as in {option('use', [*strange, *words, 'all'][0])}"
        if not is_open.any():
            found = f"found only {kinds} in column {quote(links.header[column])}"
            raise links.error(f"{found}, so no link is open to the trips. {advice}.")
        text = f"closed {counted(closed.total(), 'link')} for other uses: {kinds}."
        if strange and not chosen:
            links.warn(f"{text} Is any of them a car? {advice}, or {option('use', 'car')}.")
        else:
            links.note(text)
