"""What the commands and the experiment scripts share: parsing, warnings and exit codes."""

import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

import tyro
from tyro.conf import Positional, arg

from dcp_jax.cases import Costs as Costs
from dcp_jax.errors import DcpError
from dcp_jax.io.files import free_path, os_errors

_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|can't start new thread")

Options = TypeVar("Options")
CaseArgument: TypeAlias = Annotated[Positional[str], arg(metavar="CASE")]
RunArgument: TypeAlias = Annotated[Positional[Path], arg(metavar="RUN")]
LoadsArgument: TypeAlias = Annotated[Positional[Path], arg(metavar="LOADS")]


def parse(
    kind: type[Options], program: str, arguments: Sequence[str], defaults: Options | None = None
) -> Options:
    """Fill a dataclass from flags; its docstring and its fields' comments are the help.

    A wrong flag exits with 2. So does a value that a `__post_init__` refuses, which makes that the
    place for every check that needs no file.
    """
    markers: Any = (tyro.conf.OmitArgPrefixes, tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)
    default = tyro.MISSING_NONPROP if defaults is None else defaults
    try:
        return tyro.cli(kind, prog=program, args=arguments, config=markers, default=default)
    except DcpError as error:  # older versions of tyro report only nested dataclasses' errors
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from error


def folder_name(case: str) -> str:
    """A case's name as typed; of a path, the last part less its suffixes."""
    path = Path(os.path.abspath(os.path.expanduser(case)))
    if os.path.isdir(path):
        return path.name
    name = re.sub(r"(?i)(?<=.)(\.(m|mat|json|raw|tar|tgz|zip))?(\.(gz|bz2))?$", "", path.name)
    is_pglearn_case = path.name in ("case.json", "case.json.gz", "case.json.bz2")
    return path.parent.name if is_pglearn_case else name


def new_folder(wanted: Path) -> Path:
    """Make `wanted`, or the first free name after it, so that earlier results stay."""
    folder = free_path(wanted)
    with os_errors(folder, "write here (choose a folder with --out)"):
        folder.mkdir()
    return folder


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def exit_code(program: Callable[[], None]) -> int:
    """Run a program, and turn what a user can cause into a message and a code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id the terminal cannot encode
    warn_once = cache(warn)  # a command may open a run, or two runs of one case, more than once
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            program()
        sys.stdout.flush()
    except DcpError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except (MemoryError, RuntimeError) as error:  # XLA and casadi have their own words for it
        if isinstance(error, RuntimeError) and not _NO_MEMORY.search(str(error)):
            raise
        print("error: out of memory; try fewer instances or workers at once", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `dcp bound ... | head`
        _discard_output()
        return 141
    except OSError as error:  # such as a full disk behind standard output
        print(f"error: {error}", file=sys.stderr)
        _discard_output()
        return 1
    return 0


def _discard_output() -> None:
    """Python flushes once more as it exits, and would report the same failure again."""
    if sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
