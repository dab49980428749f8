"""The `dcp` command. Only the chosen subcommand's module is imported, to start quickly."""

import argparse
import atexit
import gc
import sys
from collections.abc import Sequence
from importlib import import_module, metadata
from types import ModuleType

from dcp_jax.cli.program import exit_code

__all__ = ["main"]

_COMMANDS = {
    "train": "train a proxy for a case, and verify its test bounds",
    "bound": "a certified lower bound for each row of a load file",
    "dispatch": "solve a case, or each row of a load file, with a proven gap; needs no training",
    "certify": "check dispatches from anywhere: feasible, and how far from optimal",
    "screen": "settle every outage, and rank them by the load that is lost",
    "evaluate": "a run's gaps against Ipopt and baselines, with plots",
    "sweep": "train every combination of settings, and rank them",
    "export": "write a run's proxy as a function that needs only JAX",
    "solve": "solve a case at nominal load with a reference solver",
    "sample": "print a load file to start from",
    "info": "what was read from a case, and what was left out",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run `dcp` with the given arguments, or the process's, and return its exit code."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        atexit.register(gc.freeze)  # collecting JAX's objects would delay the exit by 0.3 s
    parser = argparse.ArgumentParser(
        prog="dcp",
        description="AC optimal power flow with a proof.",
        epilog="`dcp COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="store_true", help="show the version and the CPU path")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary, add_help=False)
    chosen = parser.parse_args(arguments[:1] or ["--help"])
    if chosen.version:
        return exit_code(_print_version)
    if (command := chosen.command) is None:
        parser.error("give a command")
    return exit_code(lambda: _command(command, argv is None).main(arguments[1:]))


def _command(name: str, owns_process: bool) -> ModuleType:
    """Imports make many objects that never die. Searching them for garbage only costs time."""
    if not owns_process:
        return import_module(f"dcp_jax.cli.{name}")
    gc.disable()
    module = import_module(f"dcp_jax.cli.{name}")
    gc.freeze()
    gc.enable()
    return module


def _print_version() -> None:
    from dcp_jax import native  # asking for the path compiles the kernels, once on a machine

    print(f"{metadata.version('dcp-jax')}\ncompletion: {native.describe()}")
