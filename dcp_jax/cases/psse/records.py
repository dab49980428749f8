"""A RAW file as sections of records, and as text again in the one form that powerio reads right.

The format tells its sections apart by their order. powerio goes by the comments between them, and
skips in silence a section that no comment announces.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from dcp_jax.cases.report import Notes
from dcp_jax.errors import DcpError
from dcp_jax.io.case_sizes import MAX_ROWS

_SWITCHES = "SYSTEM SWITCHING DEVICE"
_ORDER = (
    *("SYSTEM-WIDE", "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", _SWITCHES, "TRANSFORMER"),
    *("AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"),
    *("SWITCHED SHUNT", "GNE DEVICE", "INDUCTION MACHINE", "SUBSTATION"),
)
_READ = (*_ORDER[1:8], "TWO-TERMINAL DC", "SWITCHED SHUNT")
# These have no bearing on the optimum. A record in any section that is in neither list is refused.
_HARMLESS = (
    *("SYSTEM-WIDE", "AREA", "MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER"),
    "SUBSTATION",
)
_OTHER_NAMES = {"VOL": "VSC", "2-T": "TWO", "2 T": "TWO"}  # by their first letters
# A field ends at a comma or a space, so two commas leave an empty one. A slash starts a comment.
_FIELD = re.compile(
    r"""
    \s*+
    (   '(?:[^']++|'')*+' (?:[^,'/]*+'(?=\s*+(?:,|$)))?  # a name may hold an apostrophe
      | "[^"]*+" | /.* | [^\s,/'"]++ | ['"] | )
    \s*+,?
    """,
    re.VERBOSE,
)
_QUOTES = ("'", '"')
_SECTION_END = re.compile(r"0[\s,]*+(/.*|[A-Za-z].*)?")
_ANNOUNCED = re.compile(r"(?:BEGIN|START OF) (.{3})")


class Line(NamedTuple):
    number: int
    fields: list[str]

    def field(self, position: int) -> str:
        """Empty where the line leaves the field to its default."""
        return self.fields[position] if position < len(self.fields) else ""


@dataclass(frozen=True)
class RawFile:
    header: Line
    revision: int
    sections: dict[str, list[list[Line]]]  # the records of each section that is read

    def text(self) -> str:
        lines = [",".join(self.header.fields), "", ""]
        for name, records in self.sections.items():
            lines.append(f"0 / BEGIN {name} DATA")
            defaults = self._defaults(name)
            width = max(defaults, default=-1) + 1
            for line in (line for record in records for line in record):
                fields = line.fields + [""] * (width - len(line.fields))
                lines.append(",".join(x or defaults.get(k, "") for k, x in enumerate(fields)))
        return "\n".join([*lines, "0 / END OF DATA", "Q", ""])

    def _defaults(self, section: str) -> dict[int, str]:
        """The format's defaults, by position, where powerio needs them written out."""
        if section == "GENERATOR":  # QT, QB, PT and PB
            pt = 16 + (self.revision >= 35)
            return {4: "9999", 5: "-9999", pt: "9999", pt + 1: "-9999"}
        if section == "BRANCH" and self.revision >= 34:  # it reads a shorter line as revision 33
            return {23: "1"}
        return {4: "1"} if section == "BUS" else {}

    def line_with(self, value: str) -> int | None:
        lines = (line for records in self.sections.values() for x in records for line in x)
        return next((line.number for line in lines if value in line.fields), None)


def split_records(text: str, notes: Notes) -> RawFile:
    if text.count("\n") > MAX_ROWS:
        raise DcpError(f"more lines than the limit of {MAX_ROWS:,}")
    numbered = enumerate(map(str.strip, text.split("\n")), start=1)
    lines = ((k, line) for k, line in numbered if line.strip(", ") and not line.startswith("@"))
    header = _split(*next(lines, (1, "")))
    revision = _revision(header)
    list(islice(numbered, 2))  # two titles, which may be empty or hold anything

    order = [name for name in _ORDER if revision >= 34 or name not in ("SYSTEM-WIDE", _SWITCHES)]
    found: dict[str, list[list[Line]]] = {name: [] for name in order}
    for number, content in lines:
        if content.rstrip(", ").partition("/")[0].strip().upper() == "Q":
            break
        if _SECTION_END.fullmatch(content):
            _end_section(order, number, content)
            continue
        if order[0] == "SYSTEM-WIDE" and content[0].isdigit():  # some writers omit that section
            del order[0]
        if order[0] in _READ:
            found[order[0]].append(_record(order[0], _split(number, content), lines))
        elif order[0] in _HARMLESS:
            found[order[0]] = [[]]
        else:
            raise DcpError(f"line {number}: {order[0]} data are not modelled")
    else:
        if "SWITCHED SHUNT" in order:  # the last section that is read
            raise DcpError("the file is cut short: it lacks its last sections and the closing Q")
    for (line,) in found["BRANCH"] if revision >= 34 else ():
        if line.field(6)[:1].isdigit():
            raise DcpError(
                f"line {line.number}: in revision {revision} a name precedes the ratings"
            )
    if skipped := [name.lower() for name in _HARMLESS if found.get(name)]:
        notes.left_out.append(f"{', '.join(skipped)} data")
    return RawFile(header, revision, {name: found[name] for name in _READ if name in found})


def _split(number: int, content: str) -> Line:
    fields = _FIELD.findall(content)
    while fields and fields[-1][:1] in ("", "/"):
        fields.pop()
    if any(quote in fields for quote in _QUOTES):
        raise DcpError(f"line {number}: a quote is not closed")
    # powerio knows only single quotes, and takes an apostrophe for one.
    fields = ["'" + x[1:-1].replace("'", " ") + "'" if x[:1] in _QUOTES else x for x in fields]
    return Line(number, fields)


def _revision(header: Line) -> int:
    place = f"line {header.number}"
    if ";" in header.field(0):
        raise DcpError(f"{place}: fields are separated by semicolons; save the file with commas")
    if not re.fullmatch(r"3[2-5](\.0*)?", header.field(2)):
        raise DcpError(f"{place}: not the header of a PSS/E RAW file of revision 32 to 35")
    if not re.fullmatch(r"(0(\.0*)?)?", header.field(0)):
        raise DcpError(f"{place}: IC is not 0, so this file holds only changes to another case")
    return int(header.field(2)[:2])


def _end_section(order: list[str], number: int, content: str) -> None:
    """Move `order` on to the next section, which a comment may confirm but not contradict."""
    if len(order) == 1:  # substations have sections of their own
        return
    del order[0]
    if announced := _ANNOUNCED.search(content.upper()):
        start = _OTHER_NAMES.get(announced[1], announced[1])
        if order[0] == _SWITCHES and start == "TRA":  # some writers omit that section
            del order[0]
        if not order[0].startswith(start) and len(order) > 1:
            raise DcpError(
                f"line {number}: {order[0]} data begin here by the format's order, but the comment "
                "names another section; is the header's revision wrong, or a line of 0 missing?"
            )


def _record(section: str, first: Line, lines: Iterator[tuple[int, str]]) -> list[Line]:
    if section == "BRANCH" and first.field(1).startswith("-"):  # it marks the metered end
        first.fields[1] = first.fields[1][1:]
    more = 2 if section == "TWO-TERMINAL DC" else 0
    if section == "TRANSFORMER":  # with a third bus, it has a third winding
        more = 4 if first.field(2).strip("0.") else 3
    rest = [_split(*line) for line in islice(lines, more)]
    if len(rest) < more:
        raise DcpError(f"line {first.number}: the file is cut short in this record")
    return [first, *rest]
