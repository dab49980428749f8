"""The package `powerio` converts a RAW file's records; this restates them as PowerModels data."""

import json
import re
from contextlib import suppress
from typing import Any

from dcp_jax.cases.costs import Costs
from dcp_jax.cases.powermodels import read_powermodels
from dcp_jax.cases.psse.records import RawFile, split_records
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import listed
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid

Record = dict[str, Any]

_INSTALL = 'pip install "powerio~=0.11.6"'
_IR_VERSION = 2  # of the JSON document in which powerio hands over everything that it read
# The sections whose records become the entries of these lists of powerio's.
_COUNTED = {
    ("BUS",): ("buses",),
    ("LOAD",): ("loads",),
    ("FIXED SHUNT", "SWITCHED SHUNT"): ("shunts",),
    ("GENERATOR",): ("generators",),
    ("BRANCH", "TRANSFORMER"): ("branches", "transformers_3w"),
    ("SYSTEM SWITCHING DEVICE",): ("switches",),
    ("TWO-TERMINAL DC",): ("hvdc",),
}
_FREE = {"angmin": None, "angmax": None, "g_fr": 0.0, "b_fr": 0.0, "g_to": 0.0, "b_to": 0.0}


def read_psse(text: str, name: str, costs: Costs, notes: Notes) -> Grid:
    """The file's network with its controls held. Branches are numbered in the file's order."""
    raw = split_records(text, notes)
    network = _parse(raw, notes)
    for sections, lists in _COUNTED.items():
        given = sum(len(raw.sections.get(section, ())) for section in sections)
        if given != (taken := sum(len(network[key]) for key in lists)):
            raise DcpError(f"{' and '.join(sections)} data: {taken} of {given} records can be read")
    _warn_of_conventions(raw, network, notes)
    buses = {bus["id"]: _bus(bus) for bus in network["buses"]}
    if len(buses) < len(network["buses"]):
        raise DcpError("a bus number is repeated")
    branches = [_branch(branch) for branch in network["branches"]]
    for star, transformer in enumerate(network["transformers_3w"], start=max(buses, default=0) + 1):
        branches += _windings(transformer, star, buses)
    branches += [_switch(switch) for switch in network["switches"]]
    parts = {
        "load": _loads(network, notes),
        "shunt": [
            {"shunt_bus": x["bus"], "gs": x["g"], "bs": x["b"], "status": x["in_service"]}
            for x in network["shunts"]
        ],
        "gen": [_generator(gen) for gen in network["generators"]],
        "branch": branches,
        "dcline": [_dc_line(line) for line in network["hvdc"]],
    }
    _warn_of_readings(network, notes)
    data = {kind: dict(enumerate(records, start=1)) for kind, records in parts.items()}
    header = {"baseMVA": network["base_mva"], "per_unit": False, "bus": buses}
    return read_powermodels(header | data, name, costs, notes)


def _parse(raw: RawFile, notes: Notes) -> Record:
    try:
        import powerio
    except ImportError as error:
        raise DcpError(f'PSS/E files need the "psse" extra: {_INSTALL}') from error
    try:
        module = powerio.parse(raw.text().encode(), format="psse")
        document = json.loads(powerio.serialize(module).text or "")
    except (powerio.PowerIOError, ValueError) as error:
        cause = str(error).rpartition("read error: ")[2]
        value = re.match(r'field \d+ "(.*)" is', cause)
        line = raw.line_with(value[1]) if value else None
        place = f"line {line}" if line else "not a PSS/E RAW file that can be read"
        raise DcpError(f"{place}: {_printable(cause)}") from error
    if document.get("version") != _IR_VERSION:
        raise DcpError(f"this version of powerio is not supported: {_INSTALL}")
    for finding in module.diagnostics:
        kept = notes.left_out if finding.severity == "remark" else notes.warnings
        kept.append(_printable(finding.message))
    # The document wraps a transformer with a winding out of service; this list does not.
    return document["value"]["data"] | {"transformers_3w": module.value.transformers_3w}


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in text[:300])


def _warn_of_conventions(raw: RawFile, network: Record, notes: Notes) -> None:
    """Say where the file's own conventions are not followed, or leave something open."""
    if any(re.fullmatch(r"[1-9][\d.]*", field) for field in raw.header.fields[3:5]):
        notes.warnings.append(
            "ratings limit apparent power here, as in PowerModels and MATPOWER; the header marks "
            "some as currents, and with that reading the cost can lie below these bounds"
        )
    if raw.revision == 32:
        notes.warnings.append("revision 32 has no voltage limits; read as 0.9 to 1.1 p.u.")
    kv, off = {str(bus["id"]): bus["base_kv"] for bus in network["buses"]}, []
    for first, _, *windings in raw.sections["TRANSFORMER"]:
        if first.field(5)[:1] in ("2", "3"):  # CZ: the impedance is on the transformer's own base
            bases = windings if len(windings) == 3 else windings[:1]
            for bus, winding in zip(first.fields, bases, strict=False):
                with suppress(ValueError):  # an empty NOMV is the bus's base voltage
                    if float(winding.field(1)) not in (0, kv.get(bus)):
                        off.append(_printable(bus))
    if off:
        notes.warnings.append(
            f"transformer at bus {listed(off)}: NOMV differs from the bus's base voltage, and "
            "PowerModels would rescale the impedance by the square of their ratio; it is not here"
        )


def _bus(bus: Record) -> Record:
    kind = 4 if bus["kind"].upper() == "ISOLATED" else 1
    return {"bus_type": kind} | {key: bus[key] for key in ("vmin", "vmax", "area")}


def _generator(gen: Record) -> Record:
    limits = {key: gen[key] for key in ("pmin", "pmax", "qmin", "qmax")}
    return {"gen_bus": gen["bus"], "gen_status": gen["in_service"]} | limits


def _loads(network: Record, notes: Notes) -> list[Record]:
    stored_voltage = {bus["id"]: bus["vm"] for bus in network["buses"]}
    loads, varying = [], []
    for load in network["loads"]:
        record = {"load_bus": load["bus"], "status": load["in_service"]}
        record |= {"pd": load["p"], "qd": load["q"]}
        extras, shares = load["extras"], load["voltage_model"]
        if shares and shares["kind"] == "zip" and load["in_service"]:
            v = stored_voltage[load["bus"]]
            for x in "pq":
                power, current, impedance = (
                    shares[f"{x}_constant_{kind}"] for kind in ("power", "current", "impedance")
                )
                record[f"{x}d"] = power + v * current + v * v * impedance
            if any(shares[f"{x}_constant_{k}"] for x in "pq" for k in ("current", "impedance")):
                varying.append(load["bus"])
        if load["in_service"] and (extras.get("psse_pdgen") or extras.get("psse_qdgen")):
            raise DcpError(f"load at bus {load['bus']}: distributed generation is not modelled")
        loads.append(record)
    if varying:
        notes.warnings.append(
            f"load at bus {listed(sorted(set(varying)))}: voltage-dependent load read as constant "
            "power at the file's voltage, as in PowerModels"
        )
    return loads


def _branch(branch: Record) -> Record:
    half = branch["b"] / 2
    return (
        _FREE
        | (branch["charging"] or {"b_fr": half, "b_to": half})
        | {"f_bus": branch["from"], "t_bus": branch["to"], "br_status": branch["in_service"]}
        | {"br_r": branch["r"], "br_x": branch["x"]}
        | {key: branch[key] for key in ("rate_a", "tap", "shift")}
    )


def _switch(switch: Record) -> Record:
    ends = {"f_bus": switch["from"], "t_bus": switch["to"], "br_status": switch["closed"]}
    tie = {"br_r": 0, "br_x": 0, "tap": 1, "shift": 0, "rate_a": switch.get("thermal_rating")}
    return _FREE | ends | tie


def _windings(transformer: Record, star: int, buses: dict[int, Record]) -> list[Record]:
    """A three-winding transformer as three branches to a new bus, which is added to `buses`."""
    windings = transformer["windings"]
    on = transformer["extras"].get("winding_in_service", [True] * 3)
    on = [transformer["in_service"] and flag for flag in on]
    live = any(
        flag and buses[x["bus"]]["bus_type"] != 4 for flag, x in zip(on, windings, strict=True)
    )
    # The star point is no real bus, so its limits are wide enough never to bind.
    area = buses[windings[0]["bus"]]["area"]
    buses[star] = {"bus_type": 1 if live else 4, "vmin": 0.0, "vmax": 2.0, "area": area}
    pairs = [complex(z["r"], z["x"]) for z in transformer["z"]]  # 1-2, 2-3 and 3-1
    branches = []
    for k, winding in enumerate(windings):
        z = (pairs[k] + pairs[k - 1] - pairs[k - 2]) / 2
        branches.append(
            _FREE
            | {"f_bus": winding["bus"], "t_bus": star, "br_status": on[k]}
            | {"br_r": z.real, "br_x": z.imag}
            | {key: winding[key] for key in ("rate_a", "tap", "shift")}
        )
    # The magnetizing admittance sits at the first bus, and a branch's shunt behind its tap.
    ratio = windings[0]["tap"] * windings[0]["tap"]
    branches[0] |= {"g_fr": transformer["mag_g"] * ratio, "b_fr": transformer["mag_b"] * ratio}
    return branches


def _dc_line(line: Record) -> Record:
    most = abs(line["pmax"])
    ends = {"f_bus": line["from"], "t_bus": line["to"], "br_status": line["in_service"]}
    active = {"pminf": 0, "pmaxf": most, "pmint": -most, "pmaxt": 0, "loss0": 0, "loss1": 0}
    return ends | active | {"qminf": -most, "qmaxf": most, "qmint": -most, "qmaxt": most}


def _warn_of_readings(network: Record, notes: Notes) -> None:
    windings = [x for transformer in network["transformers_3w"] for x in transformer["windings"]]
    controls = [x.get("control") or {} for x in network["branches"] + windings + network["shunts"]]
    if any(x.get("mode", "fixed") not in ("fixed", "locked") for x in controls):
        notes.warnings.append(
            "taps, phase shifters and switched shunts are held at the file's values, as in "
            "PowerModels; a tool that moves them can find a cost below these bounds"
        )
    tapped = [x for x in network["branches"] if x["tap"] not in (0, 1)]
    magnetizing = [(x["charging"] or {}).get(key) for x in tapped for key in ("g_fr", "b_fr")]
    tapped = [x for x in network["transformers_3w"] if x["windings"][0]["tap"] != 1]
    if any(magnetizing) or any(x["mag_g"] or x["mag_b"] for x in tapped):
        notes.warnings.append(
            "a transformer's magnetizing admittance sits at its first bus; PowerModels puts it "
            "behind the tap, so its cost can lie below these bounds"
        )
    if any(line["in_service"] for line in network["hvdc"]):
        notes.warnings.append(
            "a two-terminal DC line is read as lossless, with any flow up to its set point, and as "
            "much reactive power either way at each end; its converters are not modelled"
        )
