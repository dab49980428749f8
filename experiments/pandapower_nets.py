"""`python -m experiments.pandapower_nets`: our cost and bound beside pandapower's `runopp`."""

import copy
import logging
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax

from dcp_jax.cases import read_case
from dcp_jax.cases.pandapower.problem import require_pandapower
from dcp_jax.cli.formats import csv_text
from dcp_jax.cli.program import exit_code, parse
from dcp_jax.errors import DcpError
from dcp_jax.solvers import solve

_TIGHT = {f"PDIPM_{name}TOL": 1e-8 for name in ("COST", "GRAD", "COMP", "FEAS")}
_BUNDLED = """
    case4gs case5 case6ww case9 case11_iwamoto case14 case24_ieee_rts case30 case_ieee30 case33bw
    case39 case57 case89pegase case118 case145 case_illinois200 case300 GBreducednetwork iceland
    example_simple example_multivoltage simple_four_bus_system simple_mv_open_ring_net
    panda_four_load_branch four_loads_with_branches_out create_cigre_network_hv
    create_cigre_network_mv create_cigre_network_lv create_dickert_lv_network mv_oberrhein
    create_kerber_dorfnetz create_synthetic_voltage_control_lv_network
"""


@dataclass(frozen=True)
class Options:
    """Print a CSV row for each network: runopp's cost, Ipopt's on our grid, and a bound."""

    # Functions of pandapower.networks that take no arguments.
    nets: tuple[str, ...] = tuple(_BUNDLED.split())
    # Also certify a bound from the sdp+ relaxation.
    bounds: bool = True


def runopp_cost(net: Any, radial: bool) -> float | None:
    """The cost from the first settings with which `runopp` converges."""
    import pandapower

    # Phase shifts defeat its flat start, and change no cost where there is no loop.
    flat = {"calculate_voltage_angles": not radial}
    for settings in (_TIGHT | flat, flat, {"init": "pf"}):
        solved = copy.deepcopy(net)
        with suppress(pandapower.OPFNotConverged, pandapower.LoadflowNotConverged):
            pandapower.runopp(solved, numba=False, **settings)
            return float(solved.res_cost)
    return None


def compare(net: Any, bounds: bool) -> dict[str, Any]:
    """One row of the table, with None for what could not be had."""
    row: dict[str, Any] = dict.fromkeys(("buses", "runopp", "ac", "difference", "bound", "refusal"))
    try:
        grid = read_case(net).grid
    except DcpError as error:
        return row | {"refusal": str(error)}
    radial = grid.n_branch + grid.topology.island.max() + 1 == grid.n_bus
    row |= {"buses": grid.n_bus, "runopp": runopp_cost(net, radial)}
    if row["runopp"] is not None:
        row["ac"] = solve(grid, certify=False).objective
        row["difference"] = row["ac"] and row["ac"] / row["runopp"] - 1
        row["bound"] = solve(grid, model="sdp+").certified_bound if bounds else None
    return row


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.pandapower_nets", arguments)
    require_pandapower()
    from pandapower import networks

    if unknown := [name for name in options.nets if not callable(getattr(networks, name, None))]:
        raise DcpError(f"pandapower.networks has no {unknown[0]!a}")
    logging.getLogger("pandapower").addHandler(logging.NullHandler())
    with warnings.catch_warnings(action="ignore"), jax.enable_x64():
        for k, name in enumerate(options.nets):
            text = csv_text([{"net": name} | compare(getattr(networks, name)(), options.bounds)])
            print((text.partition("\n")[2] if k else text).rstrip(), flush=True)


if __name__ == "__main__":
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
