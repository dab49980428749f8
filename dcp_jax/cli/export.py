"""`dcp export`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, arg

from dcp_jax.cli.program import RunArgument, parse
from dcp_jax.errors import DcpError
from dcp_jax.io.files import atomic_write
from dcp_jax.proxy import load_proxy


@dataclass(frozen=True)
class Options:
    """Write a run's proxy as a serialized `jax.export` function (pd, qd) -> bound.

    It takes float64 loads of shape (batch, buses), per unit, and needs only JAX, in 64-bit mode.
    """

    # A run folder made by `dcp train`.
    run: RunArgument
    # The file to write. It must not exist.
    file: Annotated[Positional[Path], arg(metavar="FILE")]


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp export", arguments)
    if os.path.lexists(options.file):
        raise DcpError(f"{options.file}: already exists; choose another name, or delete it")
    if find_spec("flatbuffers") is None:
        raise DcpError('JAX serializes with the "export" extra: pip install flatbuffers')
    exported = load_proxy(options.run).export()
    with atomic_write(options.file) as stream:
        stream.write(exported.serialize())
    print(f"{options.file}: (pd, qd) of {exported.in_avals[0].str_short()} -> bound in $/h")
