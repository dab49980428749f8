"""`dcp info`."""

from collections.abc import Sequence
from dataclasses import dataclass

from dcp_jax.cases import read_case
from dcp_jax.cli.formats import json_text
from dcp_jax.cli.program import CaseArgument, Costs, parse


@dataclass(frozen=True)
class Options:
    """Show what was read from a case, and what was left out."""

    # A short name (ieee14), a PGLib name (case14_ieee__sad), a case file or a dataset.
    case: CaseArgument
    # The case's own costs, those without their quadratic terms, or 1 per MW generated.
    costs: Costs = "file"
    # Print JSON.
    json: bool = False


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp info", arguments)
    report = read_case(options.case, options.costs)
    print(json_text(report.to_dict()) if options.json else report)
