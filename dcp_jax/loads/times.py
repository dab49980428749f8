"""The times that instances' ids spell, and the rows that several files share."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.checks import naming, warn

HOUR, DAY = 3600, 86400
_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)
_TIME = re.compile(
    r"""(?ix)
    (?P<date> \d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d? | \d\d?(?P<b>[-/.])\d\d?(?P=b)\d{4} )?
    (?: \ 00:00:00(?=\ \d) )?  # of a spreadsheet's date, before a column with the time
    (?: (?(date)[T\ ]) (?P<hour>[01]?\d|2[0-4]) : (?P<minute>[0-5]\d) (?::(?P<second>\d\d(\.\d+)?))?
        \ ?(?P<half>[ap]m)? \ ?(?P<zone>Z|UTC|[+-]\d\d(:?\d\d)?)?
      | (?<=\d)\ (?P<count>\d{1,4}) )?
    """
)
_HOUR_AND_MINUTE = re.compile(r"(?<= )(\d\d?) (\d\d?)$")
_COUNTS = re.compile(r"hour|hr|period|interval|step|^(id|t|time)?$")
_ISO = "write times as 2025-03-01 13:00"


class RowLabels(NamedTuple):
    """What a file calls its rows."""

    path: Path
    ids: Sequence[str]
    columns: tuple[str, ...]  # that were joined to make the ids


@dataclass(frozen=True)
class Times:
    seconds: np.ndarray  # (rows,) at which each begins
    kind: str  # in words; only times of one kind can be compared
    period: int | None = None  # seconds, where the file counts each day's periods

    @property
    def spacing(self) -> int | None:
        """The shortest, in seconds."""
        steps = np.diff(np.unique(self.seconds))
        return self.period or (int(steps.min()) if steps.size else None)


def read_times(
    ids: Sequence[str], columns: tuple[str, ...], alike: Sequence[str] = ()
) -> Times | None:
    """None unless the ids are times. Those `alike`, from other files, may settle a doubt."""
    texts, own = [*ids, *alike], slice(len(ids))
    if columns[-2:] == ("hour", "minute"):
        texts = [_HOUR_AND_MINUTE.sub(lambda x: f"{x[1]}:{x[2]:0>2}", text) for text in texts]
    first = _TIME.fullmatch(texts[0])
    counter = columns[-1] if columns else ""
    if not (first and first[0]) or (first["count"] and not _COUNTS.search(counter)):
        return None
    shapes, days, rows = set(), dict[str, int](), np.zeros((len(texts), 2), np.int64)
    for k, text in enumerate(texts):
        x = _TIME.fullmatch(text)
        if x is None or (x["date"] is None, x["count"] is None) != _shape(first):
            raise DcpError(f"{text[:40]!r} is not a time like {texts[0][:40]!r}")
        rows[k] = days.setdefault(x["date"], len(days)), int(x["count"] or _clock(x))
        shapes.add((bool(x["hour"]), bool(x["zone"]), x["hour"] == "24"))
    midnights = DAY * (_ordinals(list(days))[rows[own, 0]] if first["date"] else 0)
    if first["count"]:
        start, period = _counting(rows[own, 1], rows[:, 1], counter)
        return Times(midnights + period * (rows[own, 1] - start), "dates with times", period)
    clocks, zones, endings = map(set, zip(*shapes, strict=True))
    if len(zones) > 1:
        raise DcpError("only some of its times have an offset from UTC")
    kind = ("dates with times" if True in clocks else "dates") if first["date"] else "times of day"
    kind += " and an offset from UTC" * (True in zones) + " that end at 24:00" * (True in endings)
    return Times(midnights + rows[own, 1], kind)


def _shape(x: re.Match[str]) -> tuple[bool, bool]:
    return x["date"] is None, x["count"] is None


def _clock(x: re.Match[str]) -> int:
    """Seconds after the date's midnight, in UTC if there is an offset."""
    hour, zone = int(x["hour"] or 0), (x["zone"] or "").replace(":", "")
    if x["half"]:
        hour = hour % 12 + 12 * (x["half"].lower() == "pm")
    offset = HOUR * int(zone[:3]) + 60 * int(f"{zone[0]}0{zone[3:]}") if zone[1:].isdigit() else 0
    return HOUR * hour + 60 * int(x["minute"] or 0) + round(float(x["second"] or 0)) - offset


def _ordinals(dates: list[str]) -> np.ndarray:
    parts = np.array([re.split("[-/.]", text) for text in dates], int)
    if not (year_first := parts[:, 0] > 31).all():
        day_first = "." in dates[0] or parts[:, 0].max() > 12
        if year_first.any() or not (day_first or parts[:, 1].max() > 12):
            raise DcpError(f"in {dates[0]!r}, the day or the month may come first; {_ISO}")
        parts = parts[:, [2, 1, 0] if day_first else [2, 0, 1]]
    ordinals = []
    for text, numbers in zip(dates, parts.tolist(), strict=True):
        try:
            ordinals.append(date(*numbers).toordinal())
        except ValueError as error:
            raise DcpError(f"{text!r} is not a date; {_ISO}") from error
    return np.array(ordinals)


def _counting(own: np.ndarray, alike: np.ndarray, column: str) -> tuple[int, int]:
    """The number of the period that begins at 00:00, and its length in seconds."""
    counts = own if own.min() == 0 or own.max() in _PERIODS_A_DAY else alike
    start = int(counts.min() > 0)
    if start and counts.max() != 24 and re.search("hour|hr", column) and "end" not in column:
        raise DcpError(f"with no hour 0 or 24, hour {own[0]} has two readings; {_ISO}")
    periods = 24 if own.max() - start < 24 else counts.max() + 1 - start
    if periods not in _PERIODS_A_DAY:
        raise DcpError(f"the periods of a day run from {start} to {own.max()}; {_ISO}")
    return start, DAY // int(periods)


def step_hours(ids: Sequence[str], columns: tuple[str, ...]) -> float | None:
    """How long each row lasts. None unless they are distinct times, an hour or less apart."""
    if len(set(ids)) < len(ids):
        return None
    if columns in (("hour",), ("hr",)) and all(map(str.isdecimal, ids)):
        return 1.0
    with suppress(DcpError):
        if (times := read_times(ids, columns)) and (step := times.spacing) and step <= HOUR:
            return None if ((times.seconds - times.seconds[0]) % step).any() else step / HOUR
    return None


def shared_rows(files: Sequence[RowLabels]) -> list[np.ndarray]:
    """For each file, its rows at the times that all have, in the order of the first."""
    first = files[0]
    if all(tuple(file.ids) == tuple(first.ids) for file in files):
        return [np.arange(len(first.ids))] * len(files)
    keys = _keys(files)
    rows = [np.arange(len(first.ids))]
    for k, file in enumerate(files[1:], 1):
        positions = {key: row for row, key in enumerate(keys[k])}
        if len(positions) < len(file.ids):
            twice = next(file.ids[row] for row, x in enumerate(keys[k]) if positions[x] != row)
            raise DcpError(
                f"{file.path}: has {twice[:40]!r} twice; where the clocks change, give times with "
                "their offset"
            )
        found = np.array([positions.get(keys[0][row], -1) for row in rows[0].tolist()])
        if not (found >= 0).any():
            so_far = _span([first.ids[x] for x in rows[0].tolist()])
            raise DcpError(
                f"{file.path} ({_span(file.ids)}) shares no time with {first.path}"
                f"{' and the series before it' * (k > 1)} ({so_far})"
            )
        rows = [x[found >= 0] for x in (*rows, found)]
    return rows


def _span(ids: Sequence[str]) -> str:
    return f"{ids[0][:40]!r} to {ids[-1][:40]!r}"


def _keys(files: Sequence[RowLabels]) -> Sequence[Sequence[object]]:
    """Their times, or else their ids as text."""
    read = [_times_or_doubt(file, files) for file in files]
    times = [x for x in read if isinstance(x, Times)]
    doubts = [x for x in read if isinstance(x, DcpError)]
    if doubts and (times or len({file.columns for file in files}) > 1):
        raise doubts[0]
    if not times:
        if {"0", "1"} <= {file.ids[0] for file in files}:
            paths = (next(x.path for x in files if x.ids[0] == start) for start in "01")
            raise DcpError("{} counts its rows from 0, and {} from 1".format(*paths))
        return [file.ids for file in files]
    kinds = [x.kind if isinstance(x, Times) else "no dates or times that are known" for x in read]
    for file, kind in zip(files, kinds, strict=True):
        if kind != kinds[0]:
            raise DcpError(
                f"{file.path} has {kind} ({file.ids[0][:40]!r}), but {files[0].path} has "
                f"{kinds[0]} ({files[0].ids[0][:40]!r}); spell them alike"
            )
    _check_periods(files, times)
    return [x.seconds.tolist() for x in times]


def _times_or_doubt(file: RowLabels, files: Sequence[RowLabels]) -> Times | DcpError | None:
    try:
        with naming(file.path):
            return read_times(file.ids, file.columns)
    except DcpError as doubt:
        alike = [x for other in files if other.columns == file.columns for x in other.ids]
        with suppress(DcpError):
            return read_times(file.ids, file.columns, alike)
        return doubt


def _check_periods(files: Sequence[RowLabels], times: list[Times]) -> None:
    """Periods 1 to 12 may be hours, or a part of a day's 288. So no file may have shorter steps."""
    counted = [(x.period, k) for k, x in enumerate(times) if x.period]
    if not counted:
        return
    period, k = max(counted, key=lambda pair: pair[0])
    for file, own in zip(files, times, strict=True):
        if (own.spacing or period) < period:
            raise DcpError(
                f"{files[k].path} has periods of {period // 60} minutes, but the times of "
                f"{file.path} are {(own.spacing or 0) / 60:g} apart; give all files one time step"
            )
    if len(counted) < len(files):
        clock = f"{times[k].seconds[0] % DAY // HOUR:02}:{times[k].seconds[0] % HOUR // 60:02}"
        warn(
            files[k].path,
            f"periods are read as {period // 60} minutes each, and {files[k].ids[0]!r} as "
            f"beginning at {clock}",
        )
