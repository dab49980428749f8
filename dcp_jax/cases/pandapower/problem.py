"""The tables that `runopp` would solve, built by pandapower's own code."""

import copy
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any

import numpy as np

from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import listed
from dcp_jax.errors import DcpError
from dcp_jax.io.case_sizes import MAX_INDEX, MAX_NET_DC_LINES, MAX_ROWS

_SERIES = "3.5"
_INSTALL = f'pip install "pandapower~={_SERIES}.6"'
_NOT_MODELLED = {
    "FACTS devices": ("svc", "ssc", "tcsc"),
    "DC grids and converters": ("vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "source_dc"),
}
_TABLES = (
    *("bus", "bus_dc", "ext_grid", "gen", "sgen", "load", "storage", "motor", "shunt", "ward"),
    *("xward", "line", "trafo", "trafo3w", "impedance", "switch", "dcline"),
)
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")


def require_pandapower() -> None:
    """Another series could define runopp's problem otherwise, and bounds would not hold for it."""
    try:
        from pandapower import __version__ as version
    except ImportError as error:
        raise DcpError(f'pandapower nets need the "pandapower" extra: {_INSTALL}') from error
    if not version.startswith(f"{_SERIES}."):
        raise DcpError(f"nets are read with pandapower {_SERIES}, not {version}: {_INSTALL}")


@contextmanager
def using_pandapower(notes: Notes) -> Iterator[None]:
    """Turn what pandapower logs into notes, and whatever it raises into a `DcpError`."""
    require_pandapower()
    log = BufferingHandler(sys.maxsize)
    log.setLevel(logging.WARNING)
    logging.getLogger("pandapower").addHandler(log)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except DcpError:
        raise
    except Exception as error:  # it checks little, so a bad net fails in any way at all
        logged = (_one_line(record.getMessage()) for record in log.buffer[:3])
        causes = "; ".join([f"{type(error).__name__}: {_one_line(error)}", *logged])
        raise DcpError(
            f"pandapower cannot build this net's optimal power flow: {causes}"
        ) from error
    finally:
        logging.getLogger("pandapower").removeHandler(log)
    notes.applied.extend(f"pandapower: {_one_line(record.getMessage())}" for record in log.buffer)


def _one_line(message: object) -> str:
    text = " ".join(str(message)[:300].split())
    return "".join(c if c.isprintable() else "?" for c in text)


def build_problem(given: Any, generation: bool, notes: Notes) -> tuple[Any, dict[str, Any]]:
    """A copy of the net with pandapower's lookups, and the case that `runopp` would solve.

    The loads are left out of the case, so that its PD and QD hold only the fixed injections.
    These are the first steps of `runopp`, which has no public way to stop after them.
    """
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runopp_options
    from pandapower.opf.validate_opf_input import _check_necessary_opf_parameters
    from pandapower.pd2ppc import _pd2ppc

    _check_tables(given, notes)
    net = copy.deepcopy(given)
    if generation:
        net.poly_cost, net.pwl_cost = net.poly_cost[:0], net.pwl_cost[:0]
    _drop_idle_dc_lines(net, notes)
    _check_necessary_opf_parameters(net, logging.getLogger("pandapower"))
    _init_runopp_options(
        net,
        calculate_voltage_angles=True,
        check_connectivity=True,
        switch_rx_ratio=2,
        delta=0,
        init="flat",
        numba=False,
        trafo3w_losses="hv",
    )
    _add_auxiliary_elements(net)
    scaling, net.load["scaling"] = net.load.scaling.copy(), 0.0
    net._ppc, case = _pd2ppc(net)  # the first still has the branches out of service
    net.load["scaling"] = scaling
    _warn_of_stray_costs(net, notes)
    return net, case


def _check_tables(net: Any, notes: Notes) -> None:
    for name in _TABLES:
        index, most = net[name].index, MAX_NET_DC_LINES if name == "dcline" else MAX_ROWS
        if len(index) > most:
            raise DcpError(f"{name} has more rows than the limit of {most:,}")
        if len(index) and not (index.is_unique and 0 <= index.min() <= index.max() <= MAX_INDEX):
            raise DcpError(f"{name}: indices must be distinct and lie from 0 to {MAX_INDEX:,}")
        # pandapower would take an unknown bus for the last one.
        for column in (column for column in _BUS_COLUMNS if column in net[name]):
            if stray := _rows(net[name], ~net[name][column].isin(net.bus.index)):
                raise DcpError(f"{name} {stray}: its {column} is not in the bus table")
    for what, names in _NOT_MODELLED.items():
        for name in names:
            if name in net and (live := _rows(net[name], net[name].in_service)):
                raise DcpError(f"{name} {live}: {what} are not modelled")
    for name in ("asymmetric_load", "asymmetric_sgen"):
        if live := _rows(net[name], net[name].in_service):
            notes.warnings.append(f"{name} {live}: left out, as in runopp")
    if len(net.controller):
        notes.left_out.append("controllers, which runopp does not run")
    shares = net.load.filter(regex="^const_[zi]_").fillna(0).to_numpy().any(axis=1)
    if varying := _rows(net.load, shares):
        notes.applied.append(f"load {varying}: read as constant power, as in runopp")


def _rows(table: Any, mask: Any) -> str:
    return listed(table.index[np.asarray(mask, bool)])


def _drop_idle_dc_lines(net: Any, notes: Notes) -> None:
    """runopp fails on a net with DC lines both in and out of service."""
    idle = ~net.dcline.in_service.astype(bool)
    if idle.any():
        notes.left_out.append(f"dcline {_rows(net.dcline, idle)}: out of service")
        had_costs = len(net.poly_cost) + len(net.pwl_cost)
        for name in ("poly_cost", "pwl_cost"):
            cost = net[name]
            dropped = (cost.et == "dcline") & cost.element.isin(net.dcline.index[idle])
            net[name] = cost[~dropped]
        if had_costs and not len(net.poly_cost) + len(net.pwl_cost):
            raise DcpError("only DC lines that are out of service have costs; delete those costs")
        net.dcline = net.dcline[~idle]


def _warn_of_stray_costs(net: Any, notes: Notes) -> None:
    from pandapower.opf.make_objective import _get_gen_index

    costs = [*net.poly_cost[["et", "element"]].values, *net.pwl_cost[["et", "element"]].values]
    # Its lookup gives -1 for a unit that takes no part, which NumPy reads as the last generator.
    if stray := [f"{kind} {k}" for kind, k in costs if _get_gen_index(net, kind, k) == -1]:
        notes.warnings.append(
            f"{listed(stray)}: out of service or not controllable, yet has a cost. runopp can give "
            "that cost to another unit, and so does this grid; delete the cost"
        )
