"""The trials that a sweep's flags and TOML file ask for."""

import math
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from dcp_jax.errors import DcpError
from dcp_jax.io.text import read_text
from dcp_jax.training import TrainConfig

MAX_TRIALS = 10_000
_MAX_FILE_BYTES = 2**20
_PAIRS = ("load_range", "limit_range", "cost_range")


@dataclass(frozen=True)
class Plan:
    cases: Sequence[str]
    costs: str
    grid: dict[str, list[Any]]  # the values of each setting, `seed` included


def make_plan(path: Path | None, flags: dict[str, Any]) -> Plan:
    """`flags` has the keys of the file at `path`, and overrides them where it is not empty."""
    file = _read_config(path) if path else {}
    asked = file | {key: value for key, value in flags.items() if value}
    grid = _checked(file.get("grid", {})) | flags["grid"]
    grid["seed"] = _choices("seed", list(asked.get("seeds", [0])))
    if not (cases := asked.get("cases")):
        raise DcpError("no cases: give --cases, or `cases` in the file of --config")
    if (size := len(cases) * math.prod(map(len, grid.values()))) > MAX_TRIALS:
        raise DcpError(f"{size:,} trials exceed the limit of {MAX_TRIALS:,}")
    return Plan(cases, asked.get("costs", "file"), grid)


def parse_grid(texts: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each setting in NAME=VALUE,VALUE,..."""
    return _checked(dict(map(_parse_setting, texts)))


def _checked(grid: dict[str, Any]) -> dict[str, list[Any]]:
    names = [field.name for field in fields(TrainConfig) if field.name != "seed"]
    if unknown := [name for name in grid if name not in names]:
        raise DcpError(f"{unknown[0]!r} is not a setting to sweep; choose from {', '.join(names)}")
    return {name: _choices(name, values) for name, values in grid.items()}


def _read_config(path: Path) -> dict[str, Any]:
    try:
        file = tomllib.loads(read_text(path, _MAX_FILE_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise DcpError(f"{path}: not valid TOML: {error}") from error
    kinds = {"cases": list, "seeds": list, "costs": str, "grid": dict}
    for key, value in file.items():
        if key not in kinds:
            raise DcpError(f"{path}: unknown key {key!r}; the keys are {', '.join(kinds)}")
        if not isinstance(value, kinds[key]):
            raise DcpError(f"{path}: {key} must be a {kinds[key].__name__}, not {value!r}")
    return file


def _parse_setting(text: str) -> tuple[str, list[Any]]:
    name, equals, values = text.partition("=")
    if not equals:
        raise DcpError(f"--grid takes NAME=VALUE,VALUE,...; got {text!r}")
    try:
        parsed = tomllib.loads(f"values = [{values}]")["values"]
    except tomllib.TOMLDecodeError:
        parsed = values.split(",")  # bare words
    return name.replace("-", "_"), parsed


def _choices(name: str, values: Any) -> list[Any]:
    values = values if isinstance(values, list) else [values]
    if not values:
        raise DcpError(f"{name} has no values")
    if name in _PAIRS and not isinstance(values[0], list):
        values = [values]  # one pair
    if name == "vary":  # each value is a list of kinds, or kinds joined by "+"
        values = [value.split("+") if isinstance(value, str) else value for value in values]
    return [tuple(value) if isinstance(value, list) else value for value in values]
