"""A small case, as text and as a dict, for the tests of the readers."""

import io

import numpy as np
import scipy.io

from dcp_jax.cases import read_case

TEXT = """\
function mpc = small
%SMALL  Three buses, with numbers out of order.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
\t30\t3\t0\t0\t0\t0\t1\t1\t0\t20\t1\t1.1\t0.9;
\t7\t2\t60\t-15\t0\t0\t1\t1\t0\t20\t1\t1.08\t0.92;
\t12\t1\t90.5\t30\t2\t19\t1\t1\t0\t20\t1\t1.06\t0.94;
];
mpc.gen = [
\t30\t0\t0\t80\t-70\t1\t100\t1\t200\t10;
\t7\t0\t0\t60\t-50\t1\t100\t1\t120\t0;
];
mpc.branch = [
\t30\t7\t0.01\t0.1\t0.04\t150\t0\t0\t0\t0\t1\t-30\t20;
\t7\t12\t0.02\t0.2\t0.06\t0\t0\t0\t0.95\t5\t1\t-360\t360;
\t12\t30\t0.03\t0.15\t0\t80\t0\t0\t0\t0\t1\t0\t0;
];
mpc.gencost = [
\t2\t0\t0\t3\t0.02\t11\t100;
\t2\t0\t0\t3\t0\t25\t0;
];
"""
# The same network in PSS/E's revision 33. It has no costs, and no angle limits.
RAW = """\
0, 100.0, 33, 0, 0, 60.0 / three buses
first title
second title
30,'NORTH', 20.0,3,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
7,'EAST', 20.0,2,1,1,1,1.0,0.0,1.08,0.92,1.1,0.9
12,'SOUTH', 20.0,1,1,1,1,0.96,0.0,1.06,0.94,1.1,0.9
0 / END OF BUS DATA, BEGIN LOAD DATA
7,'1',1,1,1,60.0,-15.0,0,0,0,0,1,1
12,'1',1,1,1,90.0,30.0,0,0,0,0,1,1
12,'2',1,1,1,0.5,0.0,0,0,0,0,1,1
12,'3',0,1,1,999.0,0.0,0,0,0,0,1,1
0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA
12,'1',1,2.0,19.0
0 / END OF FIXED SHUNT DATA, BEGIN GENERATOR DATA
30,'1',0,0,80.0,-70.0,1.0,0,100.0,0,1,0,0,1,1,100.0,200.0,10.0,1,1
7,'1',0,0,60.0,-50.0,1.0,0,100.0,0,1,0,0,1,1,100.0,120.0,0.0,1,1
0 / END OF GENERATOR DATA, BEGIN BRANCH DATA
30,7,'1',0.01,0.1,0.04,150.0,0,0,0,0,0,0,1,1,0,1,1
12,30,'1',0.03,0.15,0.0,80.0,0,0,0,0,0,0,1,1,0,1,1
0 / END OF BRANCH DATA, BEGIN TRANSFORMER DATA
7,12,0,'1',1,1,1,0,0,2,'T',1,1,1
0.02,0.2,100.0
0.95,0,5.0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1.0,0
0 / END OF TRANSFORMER DATA, BEGIN AREA DATA
0 / END OF AREA DATA, BEGIN TWO-TERMINAL DC DATA
0 / END OF TWO-TERMINAL DC DATA, BEGIN VSC DC LINE DATA
0 / END OF VSC DC LINE DATA, BEGIN IMPEDANCE CORRECTION DATA
0 / END OF IMPEDANCE CORRECTION DATA, BEGIN MULTI-TERMINAL DC DATA
0 / END OF MULTI-TERMINAL DC DATA, BEGIN MULTI-SECTION LINE DATA
0 / END OF MULTI-SECTION LINE DATA, BEGIN ZONE DATA
0 / END OF ZONE DATA, BEGIN INTER-AREA TRANSFER DATA
0 / END OF INTER-AREA TRANSFER DATA, BEGIN OWNER DATA
0 / END OF OWNER DATA, BEGIN FACTS DEVICE DATA
0 / END OF FACTS DEVICE DATA, BEGIN SWITCHED SHUNT DATA
0 / END OF SWITCHED SHUNT DATA, BEGIN GNE DATA
0 / END OF GNE DATA
Q
"""
DCLINE = [30, 12, 1, 0, 0, 0, 0, 1, 1, 5, 50, -10, 10, -20, 20, 2, 0.04]


def small(**fields):
    """TEXT as a PYPOWER dict of lists, with `fields` replaced."""
    case = {"version": "2", "baseMVA": 100.0}
    for block in TEXT.split("mpc.")[3:]:
        head, *rows, _ = block.strip().split("\n")
        case[head.split()[0]] = [[float(x) for x in row.strip(";").split()] for row in rows]
    return case | fields


def edited(table, row, column, value, **fields):
    """`small` with one cell changed; rows and columns count from 1, as in MATPOWER."""
    case = small(**fields)
    case[table] = [list(cells) for cells in case[table]]
    case[table][row - 1][column - 1] = value
    return case


def read(folder, text, name="small.m", costs="file"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_case(path, costs)


def cost_at(cost, unit, p):
    """A unit's cost at the per-unit outputs `p`."""
    kinks = np.maximum(np.subtract.outer(p, cost.knot[unit]), 0) @ cost.kink[unit]
    return cost.c0[unit] + cost.c1[unit] * p + cost.c2[unit] * p**2 + kinks


def pglearn(**fields):
    """The same case, with linear costs, as PGLearn's case.json has it."""
    grid = read_case(small(), "linear").grid
    gen, topology = grid.gen, grid.topology
    arrays = {
        "vmin": grid.vmin,
        "vmax": grid.vmax,
        "gs": grid.y_shunt.real,
        "bs": grid.y_shunt.imag,
    }
    arrays |= {"pd": grid.pd[[2, 1]], "qd": grid.qd[[2, 1]], "smax": grid.smax}
    arrays |= {"pgmin": gen.pmin, "pgmax": gen.pmax, "qgmin": gen.qmin, "qgmax": gen.qmax}
    arrays |= {"c0": gen.cost.c0, "c1": gen.cost.c1, "c2": gen.cost.c2}
    arrays |= {"bus_fr": topology.f_bus + 1, "bus_to": topology.t_bus + 1}
    arrays |= {"dvamin": grid.angmin, "dvamax": grid.angmax}
    for ends in ("ff", "ft", "tf", "tt"):
        y = getattr(grid, f"y_{ends}")
        arrays |= {f"g{ends}": y.real, f"b{ends}": y.imag}
    data = {key: [x if np.isfinite(x) else None for x in a.tolist()] for key, a in arrays.items()}
    data |= {"bus_loads": [[], [2], [1]], "bus_gens": [[1], [2], []], "base_mva": 100.0}
    data |= {"gen_status": [True] * 2, "branch_status": [True] * 3}
    return {"data": data | {"case": "pglib_opf_case3_lmbd"} | fields}


def powermodels(**fields):
    """The same case as PowerModels holds it, per unit, with its buses in the order 7, 12, 30."""

    def numbered(keys, rows, numbers=(1, 2, 3)):
        return {
            str(k): dict(zip(keys.split(), row, strict=True), index=k)
            for k, row in zip(numbers, rows, strict=False)
        }

    buses = [(3, 0.9, 1.1), (2, 0.92, 1.08), (1, 0.94, 1.06)]
    loads = [(7, 0.6, -0.15, 1), (12, 0.9, 0.3, 1), (12, 0.005, 0, 1)]
    gens = [
        (30, 1, 0.1, 2, -0.7, 0.8, 2, 3, [200, 1100, 100]),
        (7, 1, 0, 1.2, -0.5, 0.6, 2, 2, [2500, 0]),
    ]
    branches = [
        (30, 7, 0.01, 0.1, 0, 0.02, 0, 0.02, 1.5, 1, 0, 1, -np.pi / 6, np.pi / 9),
        (7, 12, 0.02, 0.2, 0, 0.03, 0, 0.03, None, 0.95, np.radians(5), 1, None, None),
        (12, 30, 0.03, 0.15, 0, 0, 0, 0, 0.8, 1, 0, 1, 0, 0),
    ]
    keys = "f_bus t_bus br_r br_x g_fr b_fr g_to b_to rate_a tap shift br_status angmin angmax"
    return {
        "baseMVA": 100,
        "per_unit": True,
        "bus": numbered("bus_type vmin vmax", buses, (30, 7, 12)),
        "load": numbered("load_bus pd qd status", loads),
        "shunt": numbered("shunt_bus gs bs status", [(12, 0.02, 0.19, 1)]),
        "gen": numbered("gen_bus gen_status pmin pmax qmin qmax model ncost cost", gens),
        "branch": numbered(keys, branches),
        "dcline": {},
    } | fields


def by_bus_number(case):
    return case | {"bus": sorted(case["bus"])}


def mat(variables, **options):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, **options)
    return stream.getvalue()


def named(**fields):
    """`small` with names, and a free unit "Wind" at bus 12, which is out of service in row 2."""
    case = small(bus_name=["North", "East", "South"], branch_name=["NE", "ES", "SN"])
    case["gen"].insert(1, [12, 0, 0, 10, -10, 1, 100, 0, 50, 5])
    case["gencost"].insert(1, [2, 0, 0, 3, 0, 0, 0])
    return case | {"gen_name": ["Coal", "Wind", "Gas"]} | fields
