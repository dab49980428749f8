"""A RAW file as sections of records. The format tells its sections apart by their order."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from dcp_jax.cases.psse.layouts import HEADER, SWITCHES, THREE_WINDING, Line, RawRecord, layouts
from dcp_jax.cases.report import Notes
from dcp_jax.errors import DcpError
from dcp_jax.io.case_sizes import MAX_ROWS

_ORDER = (
    *("SYSTEM-WIDE", "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", SWITCHES, "TRANSFORMER"),
    *("AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"),
    *("SWITCHED SHUNT", "GNE DEVICE", "INDUCTION MACHINE", "SUBSTATION"),
)
# These have no bearing on the optimum. A record in any other section is either read or refused.
_HARMLESS = (
    *("SYSTEM-WIDE", "AREA", "MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER"),
    "SUBSTATION",
)
# Devices that are not modelled, and the field that is 0 if one is off.
_MUST_BE_OFF = {"VSC DC LINE": "MDC", "MULTI-TERMINAL DC": "MDC"}
_MUST_BE_OFF |= {"FACTS DEVICE": "MODE", "INDUCTION MACHINE": "STAT"}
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
_NO_FIELDS = re.compile(r"[\s,]*+(/.*)?")
_FILE_END = re.compile(r"\s*+[Qq][\s,]*+(/.*)?")
_SECTION_END = re.compile(r"\s*+0[\s,]*+(/.*|[A-Za-z].*)?")
_ANNOUNCED = re.compile(r"(?:BEGIN|START OF) (.{3})")

Lines = Iterator[tuple[int, str]]


class RawFile(NamedTuple):
    header: RawRecord
    sections: dict[str, list[RawRecord]]

    @property
    def transformers(self) -> list[RawRecord]:
        return self.sections["TRANSFORMER"] + self.sections[THREE_WINDING]


def split_records(text: str, notes: Notes) -> RawFile:
    if text.count("\n") > MAX_ROWS:
        raise DcpError(f"more lines than the limit of {MAX_ROWS:,}")
    numbered = enumerate(map(str.rstrip, text.split("\n")), start=1)
    lines = ((k, line) for k, line in numbered if not line.lstrip().startswith("@"))
    # Within a record, a line without fields leaves them all to their defaults.
    starts = ((k, line) for k, line in lines if not _NO_FIELDS.fullmatch(line))
    header = _header(_split(*next(starts, (1, ""))))
    list(islice(numbered, 2))  # two titles, which may be empty or hold anything

    revision = int(header["REV"])
    order = [name for name in _ORDER if revision >= 34 or name not in ("SYSTEM-WIDE", SWITCHES)]
    layout, found, skipped = layouts(revision), defaultdict(list), set()
    for number, content in starts:
        if _FILE_END.fullmatch(content):
            break
        if _SECTION_END.fullmatch(content):
            _end_section(order, number, content)
            continue
        if order[0] == "SYSTEM-WIDE" and content.lstrip()[0].isdigit():  # some writers omit it
            del order[0]
        if (section := order[0]) in _HARMLESS:
            skipped.add(section)
            continue
        if section not in layout:
            raise DcpError(f"line {number}: {section} data are not modelled")
        first = _split(number, content)
        if section == "TRANSFORMER" and first.field(2).strip("0."):  # it has a third bus
            section = THREE_WINDING
        if section == "BRANCH" and revision >= 34 and first.field(6)[:1].isdigit():
            raise DcpError(f"line {number}: in revision {revision} a name precedes the ratings")
        found[section].append(_record(section, layout[section], first, lines))
    else:
        if "SWITCHED SHUNT" in order:  # the last section that a grid holds
            raise DcpError("the file is cut short: it lacks its last sections and the closing Q")
    if skipped:
        notes.left_out.append(f"{', '.join(x.lower() for x in _HARMLESS if x in skipped)} data")
    for section in _MUST_BE_OFF:
        if found.pop(section, None):
            notes.left_out.append(f"{section} data: out of service")
    return RawFile(header, found)


def _split(number: int, content: str) -> Line:
    # To a spreadsheet such a tab is an empty cell, and to the format it is a space.
    if "," not in content and re.search(r"\S\t\t|^\t++\S++(\t|$)", content):
        raise DcpError(f"line {number}: a tab may stand for an empty field; use commas")
    fields = _FIELD.findall(content)
    while fields and fields[-1][:1] in ("", "/"):
        fields.pop()
    if "'" in fields or '"' in fields:
        raise DcpError(f"line {number}: a quote is not closed")
    return Line(number, fields)


def _header(line: Line) -> RawRecord:
    place = f"line {line.number}"
    if ";" in line.field(0):
        raise DcpError(f"{place}: fields are separated by semicolons; save the file with commas")
    if not re.fullmatch(r"3[2-5](\.0*)?", line.field(2)):
        raise DcpError(f"{place}: not the header of a PSS/E RAW file of revision 32 to 35")
    header = RawRecord([line], (HEADER,))
    header.require(not header["IC"], "IC is not 0, so this file holds only changes to another case")
    header.require(1e-9 <= header["SBASE"] <= 1e9, "SBASE must lie between 1e-9 and 1e9")
    return header


def _end_section(order: list[str], number: int, content: str) -> None:
    """Move `order` on to the next section, which a comment may confirm but not contradict."""
    if len(order) == 1:  # substations have sections of their own
        return
    del order[0]
    if announced := _ANNOUNCED.search(content.upper()):
        start = _OTHER_NAMES.get(announced[1], announced[1])
        if order[0] == SWITCHES and start == "TRA":  # some writers omit that section
            del order[0]
        if not order[0].startswith(start) and len(order) > 1:
            raise DcpError(
                f"line {number}: {order[0]} data begin here by the format's order, but the comment "
                "names another section; is the header's revision wrong, or a line of 0 missing?"
            )


def _record(section: str, layout: tuple[str, ...], first: Line, lines: Lines) -> RawRecord:
    def take(count: float) -> list[Line]:
        taken = list(islice(lines, int(count) if 0 <= count < MAX_ROWS else 0))
        if len(taken) != count or any(_SECTION_END.fullmatch(line) for _, line in taken):
            raise DcpError(f"line {first.number}: this record is cut short")
        return [_split(*line) for line in taken]

    record = RawRecord([first, *take(len(layout) - 1)], layout)
    if section == "BRANCH":  # a minus sign marks the metered end
        record["J"] = abs(record["J"])
    if status := _MUST_BE_OFF.get(section):
        record.require(not record[status], f"{section} data in service are not modelled")
    if section == "MULTI-TERMINAL DC":
        take(record["NCONV"] + record["NDCBS"] + record["NDCLN"])
    return record
