"""Between a grid's operating point and a net's `res_*` tables."""

import copy
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

from dcp_jax.cases import columns
from dcp_jax.cases.branches import admittances, is_tie
from dcp_jax.cases.pandapower.net import NetProblem
from dcp_jax.cases.pandapower.problem import using_pandapower
from dcp_jax.cases.pandapower.units import dc_ends
from dcp_jax.cases.report import Notes
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid

_SAME_VOLTAGE = 1e-9  # per unit
_REFERENCE = 3  # a bus type
# The sign that turns each table's power into a generator's.
_SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}


def with_results(given: Any, problem: NetProblem, result: Any, served: np.ndarray) -> Any:
    """A copy of the net with one dispatch. `served` is the share of each bus's load that it meets.

    The point goes into pandapower's own case, from which `runopp`'s last steps fill the tables.
    """
    from pandapower.auxiliary import _clean_up
    from pandapower.results import _extract_results, init_results

    grid, net, base = problem.grid, problem.net, problem.grid.base_mva
    case, at = net._ppc, _positions(grid, problem.numbers)
    voltage = _turned(problem, at, result.voltage)
    prices = (getattr(result, x, np.nan * served) for x in ("price", "reactive_price"))
    unknown = np.full((len(case["bus"]), len(columns.BUS)), np.nan)
    case["bus"] = np.hstack([case["bus"], unknown[:, case["bus"].shape[1] :]])
    _put(case["bus"], columns.BUS, slice(None), LAM_P=np.nan, LAM_Q=np.nan)
    values = dict(zip(("LAM_P", "LAM_Q"), prices, strict=True))
    values |= {"VM": abs(voltage), "VA": np.angle(voltage, deg=True)}
    _put(case["bus"], columns.BUS, slice(len(at)), **{key: x[at] for key, x in values.items()})

    to, fr = dc_ends(net).T
    output = np.zeros(len(case["gen"]), complex)
    units = np.delete(np.arange(len(output)), [*to, *fr])
    output[units] = (result.pg + 1j * result.qg)[: len(units)]
    output[fr] = -result.p_dc + 1j * result.q_dc_fr
    output[to] = (1 - grid.dcline.loss1) * result.p_dc - grid.dcline.loss0 + 1j * result.q_dc_to
    _put(case["gen"], columns.GEN, slice(None), PG=base * output.real, QG=base * output.imag)

    # The grid has no flow for a branch between fused buses, so all come from the voltages.
    branch = problem.branch.where(problem.branch.rows < len(case["branch"]))
    with np.errstate(all="ignore"):
        y = np.where(tie := is_tie(branch), np.nan, admittances(branch, tie))
    v_f, v_t = (voltage[_positions(grid, branch[end])] for end in ("F_BUS", "T_BUS"))
    s_f = base * v_f * np.conj(y[0] * v_f + y[1] * v_t)
    s_t = base * v_t * np.conj(y[2] * v_f + y[3] * v_t)
    flows = {"PF": s_f.real, "QF": s_f.imag, "PT": s_t.real, "QT": s_t.imag}
    _put(case["branch"], columns.BRANCH, branch.rows, **flows)

    live = net._is_elements["load"]
    net.load.loc[live, "scaling"] *= served[_positions(grid, net.load.bus[live])]
    case["obj"] = float(result.cost)
    with using_pandapower(Notes()):
        init_results(net, "opf")
        _extract_results(net, case)
        _clean_up(net)
    solved = copy.deepcopy(given)
    for name in [x for x in given if x.startswith("res_")] + ["res_cost"]:
        solved[name] = net[name]
    solved.res_dcline = solved.res_dcline.reindex(given.dcline.index)
    solved.converged, solved.OPF_converged = False, True  # as runopp leaves them
    return solved


def stored_point(given: Any, problem: NetProblem) -> dict[str, Any]:
    """The arrays that `certify` takes, from the net's results."""
    grid, base, at = problem.grid, problem.grid.base_mva, problem.grid.topology
    numbers = np.array([*grid.bus_ids, *(old for old, _ in grid.origin.merged)])
    numbers = numbers[np.isin(numbers, given.bus.index)]
    voltage, place = np.full(grid.n_bus, np.nan + 0j), _positions(grid, numbers)
    voltage[place] = stated = _voltages(given, "bus", numbers)
    if np.any(apart := abs(voltage[place] - stated) > _SAME_VOLTAGE):
        raise DcpError(
            f"res_bus: the voltage of bus {numbers[apart.argmax()]} differs from that of a bus "
            "that it is fused with; solve the net as it is now"
        )
    output = grid.gen.pmin + 0j
    output.imag = grid.gen.qmin  # a fixed injection stays so
    kinds, indices = map(np.array, zip(*problem.units[: grid.n_gen], strict=True))
    for kind, sign in _SIGNS.items():
        p, q = _stored(given, kind, indices[kinds == kind], "p_mw", "q_mvar")
        output[kinds == kind] = sign * (p + 1j * q) / base
    sources = at.gen_bus[wards := kinds == "xward"]
    voltage[sources] = _voltages(given, "xward", indices[wards], "internal_")
    injection = _complete(grid, voltage)
    output[wards] = injection[sources]

    drawn = _stored(given, "dcline", grid.dcline_ids, "p_from_mw", "q_from_mvar", "q_to_mvar")
    flows = dict(zip(("p_dc", "q_dc_fr", "q_dc_to"), drawn * [[1], [-1], [-1]] / base, strict=True))
    return {"voltage": voltage, "pg": output.real, "qg": output.imag} | flows


def _positions(grid: Grid, numbers: Any) -> np.ndarray:
    own = {number: k for k, number in enumerate(grid.bus_ids.tolist())}
    own |= {old: own[new] for old, new in grid.origin.merged}
    return np.array([own[number] for number in numbers], int)


def _put(matrix: np.ndarray, layout: tuple[str, ...], rows: Any, **values: Any) -> None:
    for column, entries in values.items():
        matrix[rows, layout.index(column)] = entries


def _turned(problem: NetProblem, at: np.ndarray, voltage: np.ndarray) -> np.ndarray:
    """With the angle that pandapower gives the first slack of each island."""
    bus, island = problem.case["bus"], problem.grid.topology.island
    turn = np.ones(island.max() + 1, complex)
    for k in np.flatnonzero(bus[:, columns.BUS.index("BUS_TYPE")] == _REFERENCE)[::-1]:
        wanted = np.radians(bus[k, columns.BUS.index("VA")])
        turn[island[at[k]]] = np.exp(1j * (wanted - np.angle(voltage[at[k]])))
    return voltage * turn[island]


def _stored(net: Any, kind: str, indices: np.ndarray, *names: str) -> np.ndarray:
    """(names, indices) from a table of results."""
    table = net[f"res_{kind}"]
    if not table.index.is_unique:
        raise DcpError(f"res_{kind} has an index twice")
    try:
        values = table.reindex(index=indices, columns=names).to_numpy(float).T
    except (TypeError, ValueError) as error:
        raise DcpError(f"res_{kind} must hold numbers in {', '.join(names)}") from error
    if not (known := np.isfinite(values).all(axis=0)).all():
        raise DcpError(
            f"res_{kind} has no result for {kind} {indices[known.argmin()]}; solve the net as it "
            "is now, with runopp"
        )
    return values


def _voltages(net: Any, kind: str, indices: np.ndarray, infix: str = "") -> np.ndarray:
    size, angle = _stored(net, kind, indices, f"vm_{infix}pu", f"va_{infix}degree")
    return size * np.exp(1j * np.radians(angle))


def _complete(grid: Grid, voltage: np.ndarray) -> np.ndarray:
    """Fill in the voltages of pandapower's own buses, and return the power into each bus.

    No current enters a star point or the far side of an open switch, which fixes its voltage.
    """
    f, t, own = grid.topology.f_bus, grid.topology.t_bus, np.arange(grid.n_bus)
    entries = np.r_[grid.y_ff, grid.y_ft, grid.y_tf, grid.y_tt, grid.y_shunt]
    y = coo_array((entries, (np.r_[f, f, t, t, own], np.r_[f, t, f, t, own]))).tocsr()
    if (added := np.isnan(voltage)).any():
        voltage[added] = spsolve(y[added][:, added], -y[added][:, ~added] @ voltage[~added])
    return voltage * np.conj(y @ voltage)
