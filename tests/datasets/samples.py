"""One made-up grid as a MATPOWER case, as OPFData examples and as gridfm-datakit tables."""

import numpy as np
import pyarrow
import pyarrow.parquet

from dcp_jax import load_case

BASE = 50.0
LOADS = np.array([[0, 0], [40, 10], [80, 25]], float)
# bus, pmin, pmax, qmin, qmax, c2, c1, c0 in MW and $; the last two are twins
GENS = np.array(
    [
        [0, 5, 200, -90, 90, 0.02, 12, 7],
        [1, 0, 60, -30, 30, 0.03, 25, 3],
        [1, 0, 60, -30, 30, 0.03, 25, 3],
    ]
)
# from, to, r, x, b, rate, tap, shift; the transformer comes first, and the last two are twins
BRANCHES = np.array(
    [
        [0, 2, 0.002, 0.06, 0.01, 150, 0.98, 2],
        [0, 1, 0.01, 0.04, 0.02, 250, 0, 0],
        [1, 2, 0.02, 0.1, 0.02, 90, 0, 0],
        [1, 2, 0.02, 0.1, 0.02, 90, 0, 0],
    ]
)
VOLTAGE = np.array([1.05, 1.02, 0.99]) * np.exp([0, -0.03j, -0.07j])


def matpower_grid(costs="file", order=(0, 1, 2)):
    """Its buses are 11, 12 and 13, listed in the given order."""
    case = {
        "version": "2",
        "baseMVA": BASE,
        "bus": [
            [11 + k, 1 if k else 3, *LOADS[k], 1.5 * k, 4 * k, 1, 1, 0, 110, 1, 1.08, 0.92]
            for k in order
        ],
        "gen": [[11 + g[0], 0, 0, g[4], g[3], 1, 100, 1, g[2], g[1], *[0] * 11] for g in GENS],
        "gencost": [[2, 0, 0, 3, *g[5:]] for g in GENS],
        "branch": [[*(11 + b[:2]), *b[2:6], 0, 0, *b[6:], 1, -20, 30] for b in BRANCHES],
    }
    return load_case(case, costs)


def opfdata_example(scale=1.0, without_branch=None, without_gen=None):
    gens = [g for k, g in enumerate(GENS.tolist()) if k != without_gen]
    kept = [b for k, b in enumerate(BRANCHES.tolist()) if k != without_branch]
    angles = np.radians([-20, 30]).tolist()

    def link(buses):
        return {"senders": list(range(len(buses))), "receivers": list(map(int, buses))}

    def edges(rows, features):
        ends = {name: [int(b[k]) for b in rows] for k, name in enumerate(["senders", "receivers"])}
        return ends | {"features": [features(*b[2:]) for b in rows]}

    def line(r, x, b, rate, *_):
        return [*angles, b / 2, b / 2, r, x, rate / BASE, 9, 9]

    def transformer(r, x, b, rate, tap, shift):
        return [*angles, r, x, rate / BASE, 9, 9, tap, np.radians(shift), b / 2, b / 2]

    def generator(_, pmin, pmax, qmin, qmax, c2, c1, c0):
        limits = [x / BASE for x in (pmin, pmax, 0, qmin, qmax)]
        return [100, scale, *limits, 1, c2 * BASE**2, c1 * BASE, c0]

    nodes = {
        "bus": [[110, 1, 0.92, 1.08]] * 3,
        "generator": [generator(*g) for g in gens],
        "load": (scale * LOADS[[2, 1, 2]] * [[0.5], [1], [0.5]] / BASE).tolist(),
        "shunt": [[4 * k / BASE, 1.5 * k / BASE] for k in (1, 2)],
    }
    links = {
        "ac_line": edges([b for b in kept if not b[6]], line),
        "transformer": edges([b for b in kept if b[6]], transformer),
        "generator_link": link([g[0] for g in gens]),
        "load_link": link([2, 1, 2]),
        "shunt_link": link([1, 2]),
    }
    solved = {
        "bus": np.column_stack([np.angle(VOLTAGE), abs(VOLTAGE)]).tolist(),
        "generator": [[1 + g[0], 0.25] for g in gens],
    }
    return {
        "grid": {"nodes": nodes, "edges": links, "context": [[[BASE]]]},
        "solution": {"nodes": solved},
        "metadata": {"objective": 1000 * scale},
    }


def gridfm_tables(count=4):
    """Columns of shape (scenarios, parts). Scenario k has 1 + k / 10 times the load."""
    grid = matpower_grid()
    bus = {"bus": range(3), "Pd": LOADS[:, 0], "Qd": LOADS[:, 1], "Vm": abs(VOLTAGE)}
    bus |= {"Va": np.angle(VOLTAGE, deg=True), "min_vm_pu": 0.92, "max_vm_pu": 1.08}
    bus |= {"GS": grid.y_shunt.real, "BS": grid.y_shunt.imag}
    names = "bus min_p_mw max_p_mw min_q_mvar max_q_mvar cp2_eur_per_mw2 cp1_eur_per_mw cp0_eur"
    gen = {"idx": range(3), "p_mw": [100, 10, 10], "q_mvar": 5, "in_service": 1}
    gen |= dict(zip(names.split(), GENS.T, strict=True))
    f, t = grid.topology.f_bus, grid.topology.t_bus
    flow = BASE * VOLTAGE[f] * np.conj(grid.y_ff * VOLTAGE[f] + grid.y_ft * VOLTAGE[t])
    branch = {"idx": range(4), "from_bus": f, "to_bus": t, "pf": flow.real, "qf": flow.imag}
    branch |= {"ang_min": -20, "ang_max": 30, "rate_a": BRANCHES[:, 5], "br_status": 1}
    for ends in ("ff", "ft", "tf", "tt"):
        y = getattr(grid, f"y_{ends}")
        branch |= {f"Y{ends}_r": y.real, f"Y{ends}_i": y.imag}
    tables = {}
    for name, columns, parts in [("bus", bus, 3), ("gen", gen, 3), ("branch", branch, 4)]:
        columns["scenario"] = np.arange(count)[:, None]
        tables[name] = {k: np.zeros((count, parts)) + x for k, x in columns.items()}
    for name in ("Pd", "Qd"):
        tables["bus"][name] *= 1 + np.arange(count)[:, None] / 10
    return tables


def write_gridfm(folder, tables, partitioned=False):
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in tables.items():
        table = pyarrow.table({key: values.ravel()[::-1] for key, values in columns.items()})
        path = folder / f"{name}_data.parquet"
        if partitioned:
            part = pyarrow.array(table["scenario"].to_numpy().astype(int) // 2)
            table = table.append_column("scenario_partition", part)
            pyarrow.parquet.write_to_dataset(table, path, partition_cols=["scenario_partition"])
        else:
            pyarrow.parquet.write_table(table, path)
    return folder
