"""Columns that give a bus, a branch or a generator by the case file's name for it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

from dcp_jax.cases.table import listed
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.changes import CHANGE_FIELDS
from dcp_jax.loads import names

_NAMED = ("bus", "branch", "generator")
_PARTS = {name: field.part for name, field in CHANGE_FIELDS.items()}
_PARTS |= dict.fromkeys(("pd", "qd", "vm", "va"), "bus") | dict.fromkeys(("pg", "qg"), "generator")
_PREFIX = re.compile(f"({'|'.join(_PARTS).replace('_', '[_ ]')})[_ -](.+)")
_UNIT = re.compile(r"(.+?) ?([(\[][^()\[\]]{1,20}[)\]])")


class PartNames:
    """Parts out of service and merged buses count too, so that no name is taken for another's."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @cached_property
    def _numbers(self) -> dict[tuple[str, str], list[int]]:
        grid, found = self._grid, defaultdict(list)
        for part in _NAMED:
            if (given := grid.names(part)) is not None:
                for number, name in zip(grid.ids(part).tolist(), given, strict=True):
                    found[part, names.plain(name)].append(number)
        for part, number, name in grid.origin.other_names:
            found[part, names.plain(name)].append(number)
        return {key: numbers for key, numbers in found.items() if key[1]}

    def knows(self, field: str, name: str) -> bool:
        """Whether a `plain` column may be the field of a named part, with or without its prefix."""
        texts = [name, *(match[2] for match in [_PREFIX.fullmatch(name)] if match)]
        return any(
            (_PARTS[field], x) in self._numbers for text in texts for x, _ in _readings(text)
        )

    def number(self, part: str, name: str) -> int | None:
        """The part that has this `plain` name."""
        numbers = self._numbers.get((part, name), [])
        if len(numbers) > 1:
            raise DcpError(
                f"the name {name[:40]!r} is ambiguous: {part} {listed(numbers)} "
                "all have it; give the number"
            )
        return numbers[0] if numbers else None

    def column(self, field: str, text: str) -> str | None:
        """The column of the part that `text` names, by number, with any unit that follows."""
        for name, unit in _readings(text):
            if (number := self.number(_PARTS[field], name)) is not None:
                return f"{field}_{number} {unit}".strip()
        return None

    def prefixed(self, name: str) -> str:
        """pmax_7 for pmax_<its name>. Any other `plain` name stays, and pmax_3 is number 3."""
        match = _PREFIX.fullmatch(name)
        if not match or _readings(match[2])[-1][0].isdecimal():
            return name
        return self.column(match[1].replace(" ", "_"), match[2]) or name

    def header(self, cells: Sequence[str], labelled: bool = False) -> list[str]:
        """A load table's `plain` names, with a number in place of each part's name.

        A bus's bare name is its load, unless other loads have numbers. "Bus 7" is the load of
        bus 7, and may be another's name; with `labelled`, it is the number.
        """
        plain = [names.plain(cell) for cell in cells]
        if not self._numbers:
            return plain
        found = [name if names.is_load(name) else self.prefixed(name) for name in plain]
        for name in () if labelled else filter(names.is_load, plain):
            other = self.prefixed(name if _PREFIX.match(name) else f"pd_{name}")
            if names.is_bus_load(other) and _digits(name) not in ([], _digits(other)):
                raise DcpError(
                    f"{name[:40]!r} is ambiguous, as bus {_digits(other)[0]} has that name; write "
                    "pd_<bus number>, or add --load-labels buses to go by the number in it"
                )
        by_number = any(names.is_load(x) and _digits(x) for x in found)
        for k, name in enumerate(found):
            if names.is_label(name) or names.is_load(name):
                continue
            if not by_number and (load := self.column("pd", name)):
                found[k] = load
            elif not _PREFIX.fullmatch(name) and (part := self._part_named(name)):
                raise DcpError(
                    f"{cells[k].strip()[:40]!r} is the name of a {part}; say what it holds with a "
                    "prefix, such as pd_, pmax_ or smax_"
                )
        return found

    def _part_named(self, name: str) -> str | None:
        named = (part for part in _NAMED for x, _ in _readings(name) if (part, x) in self._numbers)
        return next(named, None)


def _readings(text: str) -> list[tuple[str, ...]]:
    """As a name, and as a name with a unit in brackets."""
    return [(text, ""), *(match.groups() for match in [_UNIT.fullmatch(text)] if match)]


def _digits(name: str) -> list[str]:
    return [x.lstrip("0") or "0" for x in re.findall("[0-9]+", name)]
