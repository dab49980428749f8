"""The fields of a RAW file's records, with their defaults, up to the last one that is read.

A line's layout names its fields in order. `X` is a number that is 0 by default, `X=1.1` has
another default, and `X!` has none. `X=1|0` is a code, whose default is listed first. `'X'` is text.
"""

import math
import sys
from functools import cache
from typing import NamedTuple

from dcp_jax.errors import DcpError

HEADER = "IC SBASE=100 REV XFRRAT NXFRAT"
SWITCHES, THREE_WINDING = "SYSTEM SWITCHING DEVICE", "THREE-WINDING"


class Line(NamedTuple):
    number: int
    fields: list[str]

    def field(self, position: int) -> str:
        """Empty where the line leaves the field to its default."""
        return self.fields[position] if position < len(self.fields) else ""


class RawRecord(dict[str, float]):
    """The numbers of one or more lines, by their names in the format's manual."""

    def __init__(self, lines: list[Line], layout: tuple[str, ...]) -> None:
        self.line = lines[0].number
        self.name, self.id = (_text(lines[0].field(k)) for k in _text_fields(layout[0]))
        for line, fields in zip(lines, layout, strict=True):
            for position, name, default in _numeric_fields(fields):
                self[name] = _number(line, position, name, default)

    def require(self, ok: bool, cause: str) -> None:
        if not ok:
            raise DcpError(f"line {self.line}: {cause}")


@cache
def _text_fields(layout: str) -> tuple[int, int]:
    """The positions of the name, and of the text that tells parallel parts apart."""
    at = {field: k for k, field in enumerate(layout.split())}
    return at.get("'NAME'", sys.maxsize), at.get("'ID'", at.get("'CKT'", sys.maxsize))


def _text(field: str) -> str:
    quoted = field[:1] in ("'", '"')
    return (field[1:-1].replace("''", "'") if quoted else field).strip()


@cache
def _numeric_fields(layout: str) -> list[tuple[int, str, list[float]]]:
    """The position and name of each, and its default followed by any other codes."""
    fields = []
    for position, field in enumerate(layout.split()):
        name, _, default = field.partition("=")
        if not name.startswith("'"):
            values = [] if name.endswith("!") else (default or "0").split("|")
            fields.append((position, name.rstrip("!"), [float(x) for x in values]))
    return fields


def _number(line: Line, position: int, name: str, default: list[float]) -> float:
    if not (text := line.field(position)):
        if not default:
            raise DcpError(f"line {line.number}: {name} is missing, and has no default")
        return default[0]
    try:
        value = float(text.strip("'\""))
    except ValueError:
        value = math.nan
    if math.isnan(value) or (len(default) > 1 and value not in default):
        wanted = " or ".join(f"{x:g}" for x in sorted(default)) if default[1:] else "a number"
        raise DcpError(f"line {line.number}: {name} must be {wanted}, not {text[:63]!a}")
    return value


def layouts(revision: int) -> dict[str, tuple[str, ...]]:
    """The lines of a record, for each section whose records are read."""

    def since(first: int, fields: str) -> str:
        return fields if revision >= first else ""

    def rates(suffix: str = "") -> str:
        return " ".join(f"RATE{k}{suffix}" for k in range(1, 13 if revision >= 34 else 4))

    name, unit = since(34, "'NAME'"), since(35, "'ID'")
    # Some writers give the units as 0, which is outside the format and is read as 1.
    transformer = "I! J! K 'CKT' CW=1|2|3|0 CZ=1|2|3|0 CM=1|2|0 MAG1 MAG2 NMETR 'NAME' STAT=1|0"
    # NaN stands for a default that depends on other records.
    pairs = [f"R{k} X{k}! SBASE{k}=nan" for k in ("1-2", "2-3", "3-1")]
    windings = [
        f"WINDV{k}=nan NOMV{k} ANG{k} {rates(f'-{k}')} COD{k} CONT{k} {since(34, f'NOD{k}')} "
        f"RMA{k} RMI{k} VMA{k} VMI{k} NTP{k} TAB{k}"
        for k in (1, 2, 3)
    ]
    limits = since(33, "NVHI=1.1 NVLO=0.9")
    return {
        "BUS": (f"I! 'NAME' BASKV IDE=1|2|3|4 AREA=1 ZONE OWNER VM=1 VA {limits}",),
        "LOAD": (
            "I! 'ID' STAT=1|0 AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF=0|1",
        ),
        "FIXED SHUNT": ("I! 'ID' STAT=1|0 GL BL",),
        "GENERATOR": (
            f"I! 'ID' PG QG QT=9999 QB=-9999 VS IREG {since(35, 'NREG')} MBASE ZR ZX RT XT GTAP "
            f"STAT=1|0 RMPCT PT=9999 PB=-9999 {since(35, 'BASLOD')} O1 F1 O2 F2 O3 F3 O4 F4 "
            "WMOD=0|1|2|3|4 WPF=1",
        ),
        "BRANCH": (f"I! J! 'CKT' R X! B {name} {rates()} GI BI GJ BJ STAT=1|0",),
        SWITCHES: (f"I! J! 'CKT' X {rates()} STAT=1|0|2",),
        "TRANSFORMER": (transformer, pairs[0], windings[0], "WINDV2=nan NOMV2"),
        THREE_WINDING: (f"{transformer}|2|3|4", " ".join(pairs), *windings),
        "TWO-TERMINAL DC": ("'NAME' MDC=0|1|2 RDC! SETVL! VSCHD!", "I!", "J!"),
        "SWITCHED SHUNT": (
            f"I! {unit} MODSW=1 ADJM STAT=1|0 VSWHI VSWLO SWREG {since(35, 'NREG')} RMPCT "
            "'RMIDNT' BINIT",
        ),
        "IMPEDANCE CORRECTION": ("NUMBER",),
        # These devices are not modelled, and are read only to see that they are off.
        "VSC DC LINE": ("'NAME' MDC=1", "", ""),
        "MULTI-TERMINAL DC": ("'NAME' NCONV! NDCBS! NDCLN! MDC",),
        "FACTS DEVICE": ("'NAME' I J MODE=1",),
        "INDUCTION MACHINE": ("I 'ID' STAT=1",),
    }
