"""What the name of a table's column says that it holds."""

import re
import unicodedata
from typing import NamedTuple

from dcp_jax.cases.table import listed
from dcp_jax.grid.changes import CHANGE_FIELDS

UNITS = {"pd": "MW", "qd": "MVAr", "pmin": "MW", "pmax": "MW", "smax": "MVA"}
UNITS |= {"vmin": "pu", "vmax": "pu"}

_UNIT = r"(?:[ _]*[(\[]? *([^\W\d_][^()\[\]]{0,20}|\$/h) *[)\]]?)?"
_BUS_LOAD = re.compile(r"([pq]d)[_ -]?([0-9]{1,18})" + _UNIT)
_CHANGES = "|".join(CHANGE_FIELDS).replace("_", "[_ ]")
_CHANGE = re.compile(f"({_CHANGES})[_ -]?([0-9]{{1,18}}){_UNIT}")
_COST = re.compile(r"cost(?: ?[(\[]\$(?:/h)?[)\]])?")
_LIKE_A_LOAD = re.compile(r"[\W_]*(?:[pq][\W_]?d(?![^\W\d_])|[pq][\W_]*\d)")
# This is searched for in a name's words and numbers, with a space between each two.
_LIKE_A_CHANGE = re.compile(
    r"""(?x) (?<!solver\ )(?<!termination\ )(?<!primal\ )(?<!dual\ )status | outage | contingenc
    | service | avail | commit | switch | breaker | topolog | limit | capacit | derat | curtail
    | factor | scal(e|ing) | shunt | (imped|react|resist|suscept|admitt|conduct)ance | setpoint
    | \b( ratings? | rate\ ?[abc0-9] | taps?\b | shift\b | ratio\b | [gb]s\b | c\ [012]\b
        | costs\b | cost\ [0-9] | (wind|solar|pv|hydro|[rxb])\ [0-9]
        | ([pq]g?|v[ma]?|[si]|ang(le)?)\ ?m(in|ax) | m(in|ax)\ ?([pq]g?|v[ma]?|[si]|loading)\b
        | ([a-z]?gen(erator)?|br(anch)?|(dc)?line|unit|trafo|transformer)(e?s)?(cost|\ \w) )"""
)
_INDEX = re.compile(r"|index|unnamed: 0|__index_level_\d__")
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d|\d\d?([-/.])\d\d?\2\d\d|\d\d?:\d\d|\d\d?-[a-zA-Z]{3}")
_SERIAL_DATES = range(36526, 73051)  # a spreadsheet's numbers for the days of 2000 to 2099
_WHOLE = re.compile(r"([0-9]+)[.,]00?")  # not 3.000, which may be three thousand
_NUMERIC = re.compile(
    r"[\s'(]*[+\u2212-]?[.,]?[0-9][0-9.,'\u202f\u00a0]*(?:[eE][+-]?[0-9]+)?[\s)]*"
)


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_ACTIVE, _REACTIVE = _set("p pd pl active real mw"), _set("q qd ql reactive mvar")
_POWER = _set("load loads demand total system power value")
_OTHER_UNITS = _set("w kw gw var kvar gvar mva kva pu u per unit kwh mwh gwh")
_SCOPES = {"bus": _set("bus node"), "area": _set("area region")}
_LABEL = _set("id i no nr num number")
_TIMES = _set(
    "t time timestamp timestep datetime date year month week day hour hr minute second period "
    "interval step snapshot scenario sample instance datum zeit uhrzeit"
)
_WITH_TIMES = _set("load of stamp start end beginning ending utc gmt local id idx index no")
_ATTRIBUTES = _set("bus node load name type area region zone owner kv base basekv")


class Quantity(NamedTuple):
    """A load, or a change to the grid."""

    field: str  # "pd", "qd" or a field of `Changes`
    # "row" for a change. A load is for a "bus", an "area" or the "total"; a bare "number" may mean
    # a bus or an area, and an "index", as in load_3, may also be the load's own number.
    scope: str
    number: int = 0


def plain(cell: str) -> str:
    """A name without case, padding or invisible characters; the number 3.0 is 3."""
    if not cell.isascii():
        visible = "".join(c for c in cell if unicodedata.category(c) != "Cf")
        cell = unicodedata.normalize("NFKC", visible)
    name = " ".join(cell.casefold().split())
    return whole[1] if (whole := _WHOLE.fullmatch(name)) else name


def is_bus_load(name: str) -> bool:
    return bool(_BUS_LOAD.fullmatch(name))


def is_load(name: str) -> bool:
    """Whether the name is a load's in any layout, whatever its unit."""
    words, numbers = _words(name)
    scopes = [scope for scope in _SCOPES.values() if words & scope]
    rest = words.difference(_ACTIVE, _REACTIVE, _POWER, _OTHER_UNITS, {"in"}, *scopes)
    if rest or len(numbers) > 1 or len(scopes) > len(numbers):
        return False
    return bool(numbers or words & (_ACTIVE | _REACTIVE | _POWER | {"kw", "kvar"}))


def quantity(name: str, per_bus: bool) -> Quantity | None:
    """What a column holds, or a `ValueError` that completes the sentence "the column ...".

    Beside pd_<bus> columns (`per_bus`), no other name is taken for a load.
    """
    if found := numbered_quantity(name):
        return found
    if not per_bus and is_load(name):
        return _load(*_words(name))
    # To pass over either of these would be to bound another problem than the file's.
    if is_like_a_load(name):
        raise ValueError("looks like a load; name it pd_<bus> or qd_<bus>, by number or name")
    if is_like_a_change(name) and name != "status":  # a whole instance's status is a solver's
        raise ValueError(
            f"looks like an outage or another change; remove it, or use one of "
            f"{', '.join(CHANGE_FIELDS)}, then _ and the number or name of a part of the case"
        )
    return None


def numbered_quantity(name: str) -> Quantity | None:
    """`quantity`, of a name such as pd_3 or pmax_3 only."""
    if not (match := _BUS_LOAD.fullmatch(name) or _CHANGE.fullmatch(name)):
        return None
    field, number, unit = match[1].replace(" ", "_"), int(match[2]), match[3]
    if unit and unit.strip().replace(".", "") != UNITS.get(field, "").lower():
        holding = f" and hold {UNITS[field]}" if field in UNITS else ""
        raise ValueError(f"must be named {field}_{number}{holding}")
    return Quantity(field, "bus" if field in ("pd", "qd") else "row", number)


def is_like_a_load(name: str) -> bool:
    """Whether the name may be meant for the load of a bus."""
    words, numbers = _words(name)
    numbered = bool(numbers) and is_load(name) and not words & _SCOPES["area"]
    return numbered or bool(_LIKE_A_LOAD.match(name))


def is_like_a_change(name: str) -> bool:
    """Whether the name may be meant to change the grid, or to scale the loads."""
    return bool(_LIKE_A_CHANGE.search(" ".join(re.findall(r"[^\W\d_]+|[0-9]+", name))))


def label_scope(name: str) -> str | None:
    """ "bus" or "area", for a column whose cells say where each row's load is."""
    words, numbers = _words(name)
    scopes = (scope for scope, own in _SCOPES.items() if words & own and words <= own | _LABEL)
    return None if numbers else next(scopes, None)


def is_cost(name: str) -> bool:
    return bool(_COST.fullmatch(name))


def is_attribute(name: str) -> bool:
    """Whether the column describes a bus, as its name or voltage level does."""
    words, numbers = _words(name)
    return not numbers and words <= _ATTRIBUTES | _LABEL


def is_time(name: str, first_cell: str = "") -> bool:
    """Whether the column tells instances apart, going by its name or else its first cell."""
    words, numbers = _words(name)
    if words & _TIMES and words <= _TIMES | _WITH_TIMES and not numbers:
        return True
    return is_date(first_cell)


def is_index(name: str) -> bool:
    """Whether the name is one that data frames give their index."""
    return bool(_INDEX.fullmatch(name))


def is_label(name: str) -> bool:
    """Whether the column says which instance a row is, or what it costs."""
    return name == "id" or is_time(name) or is_index(name) or is_cost(name)


def is_row_count(cell: str) -> bool:
    """Whether an index that starts with this cell only counts the rows."""
    return cell.isdecimal() and len(cell) < 6 and int(cell) not in _SERIAL_DATES


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell.strip()))


def is_numeric(cell: str) -> bool:
    """Whether a cell looks like a number under some convention."""
    return bool(_NUMERIC.fullmatch(cell)) and not is_date(cell)


def some(names: list[str]) -> str:
    return listed(names, most=8)


def _words(name: str) -> tuple[set[str], list[str]]:
    return set(re.findall(r"[^\W\d_]+", name)), re.findall(r"[0-9]{1,18}", name)


def _load(words: set[str], numbers: list[str]) -> Quantity:
    if words & _OTHER_UNITS or (words & _ACTIVE and words & _REACTIVE):
        raise ValueError("must hold MW, or MVAr if it is reactive")
    field = "qd" if words & _REACTIVE else "pd"
    if not numbers:
        return Quantity(field, "total")
    unnamed = "number" if words <= {"mw", "mvar"} else "index"
    scope = next((scope for scope, own in _SCOPES.items() if words & own), unnamed)
    return Quantity(field, scope, int(numbers[0]))
