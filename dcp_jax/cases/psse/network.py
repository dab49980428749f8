"""A RAW file's records, restated as PowerModels data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dcp_jax.cases.costs import Costs
from dcp_jax.cases.powermodels import read_powermodels
from dcp_jax.cases.psse.layouts import SWITCHES, THREE_WINDING, RawRecord
from dcp_jax.cases.psse.records import RawFile, split_records
from dcp_jax.cases.psse.transformers import Arm, arms, magnetizing
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import listed
from dcp_jax.grid import Capability, Grid

Part = dict[str, Any]
Buses = dict[float, Part]

_NO_LIMIT = 9999.0  # the format's default for a generator's limits
_WINDING_OFF = (4, 2, 3)  # the status that takes only the first, second or third out of service


def read_psse(text: str, name: str, costs: Costs, notes: Notes) -> Grid:
    """The file's network with its controls held. Branches are numbered in the file's order."""
    data = network_data(text, notes)
    grid = read_powermodels(data, name, costs, notes)
    slopes = np.array([data["gen"][k]["slopes"] for k in grid.gen_ids]).reshape(-1, 2).T
    if not (sloped := slopes.any(axis=0)).any():
        return grid
    low, high = np.where(sloped, 0.0, [[-np.inf], [np.inf]])
    lines = Capability(low, slopes[0], high, slopes[1])
    return replace(grid, gen=replace(grid.gen, capability=lines))


def network_data(text: str, notes: Notes) -> dict[str, Any]:
    raw = split_records(text, notes)
    records, buses = raw.sections, _buses(raw)
    for number, x in enumerate(records["GENERATOR"], 1):  # early, as its status decides on WMOD
        if number in notes.switch_on and not x["STAT"]:
            notes.applied.append(f"gen {number}: put in service")
            x["STAT"] = 1
    _refuse_corrections(raw, notes)
    _warn_of_readings(raw, notes)
    branches = [_line(x) for x in records["BRANCH"]] + _transformers(raw, buses, notes)
    branches += [_branch(x["I"], x["J"], x["STAT"], x["RATE1"], Arm()) for x in records[SWITCHES]]
    shunts = [(x, x["GL"], x["BL"]) for x in records["FIXED SHUNT"]]
    shunts += [(x, 0.0, x["BINIT"]) for x in records["SWITCHED SHUNT"]]
    parts = {
        "load": _loads(records["LOAD"], buses, notes),
        "shunt": [
            {"shunt_bus": x["I"], "status": x["STAT"], "gs": g, "bs": b} for x, g, b in shunts
        ],
        "gen": [_generator(x) for x in records["GENERATOR"]],
        "branch": branches,
        "dcline": [_dc_line(x) for x in records["TWO-TERMINAL DC"]],
    }
    data = {kind: dict(enumerate(entries, start=1)) for kind, entries in parts.items()}
    return data | {"baseMVA": raw.header["SBASE"], "per_unit": False, "bus": buses}


def _buses(raw: RawFile) -> Buses:
    """Every record's buses are checked here, before star points take up further numbers."""
    buses: Buses = {}
    for x in raw.sections["BUS"]:
        x.require(0 < x["I"] < 1e14 and x["I"].is_integer(), "I is not a bus number")
        x.require(x["I"] not in buses, "an earlier record has this bus number")
        bus = {"bus_type": x["IDE"], "area": x["AREA"], "base_kv": x["BASKV"], "vm": x["VM"]}
        limits = {"vmin": x.get("NVLO", 0.9), "vmax": x.get("NVHI", 1.1)}
        buses[int(x["I"])] = bus | limits | {"name": x.name}
    for section, records in raw.sections.items():
        for x in records:
            for end in "IJK" if section == THREE_WINDING else "IJ":
                if end in x:
                    x.require(x[end] in buses, f"the bus data have no bus {x[end]:.15g}")
    return buses


def _loads(records: list[RawRecord], buses: Buses, notes: Notes) -> list[Part]:
    loads, varying, netted = [], set(), set()
    for x in records:
        v = buses[x["I"]]["vm"]
        pd = x["PL"] + v * x["IP"] + v * v * x["YP"] - x["DGENF"] * x["DGENP"]
        qd = x["QL"] + v * x["IQ"] - v * v * x["YQ"] - x["DGENF"] * x["DGENQ"]
        loads.append({"load_bus": x["I"], "status": x["STAT"], "pd": pd, "qd": qd})
        if x["STAT"] and any(x[share] for share in ("IP", "IQ", "YP", "YQ")):
            varying.add(int(x["I"]))
        if x["STAT"] and x["DGENF"] and (x["DGENP"] or x["DGENQ"]):
            netted.add(int(x["I"]))
    if varying:
        notes.warnings.append(
            f"load at bus {listed(sorted(varying))}: voltage-dependent load read as constant "
            "power at the file's voltage, as in PowerModels"
        )
    if netted:
        notes.applied.append(
            f"load at bus {listed(sorted(netted))}: its distributed generation is subtracted, so "
            "a load file must give the net load"
        )
    return loads


def _name(x: RawRecord) -> str:
    """Its own, or else its buses and its id, by which PSS/E knows it: 101_2, 101_102_1."""
    return x.name or "_".join([*(f"{x[end]:.0f}" for end in "IJK" if x.get(end)), x.id or "1"])


def _generator(x: RawRecord) -> Part:
    """Its "slopes" are the least and the most reactive power for each MW, or zeros."""
    gen: Part = {"gen_bus": x["I"], "gen_status": x["STAT"], "pmin": x["PB"], "pmax": x["PT"]}
    gen["name"] = _name(x)
    if x["WMOD"] < 2 or not x["STAT"]:
        return gen | {"qmin": x["QB"], "qmax": x["QT"], "slopes": (0.0, 0.0)}
    remedy = "to use QT and QB, set WMOD to 1"
    x.require(x["WMOD"] != 4, f"an infeed machine (WMOD 4) is not modelled; {remedy}")
    x.require(1e-9 < abs(x["WPF"]) <= 1, "WPF is not a power factor")
    slope = math.sqrt(1 - x["WPF"] ** 2) / x["WPF"]
    slopes = (slope, slope)
    if x["WMOD"] == 2 and slope:
        cause = "with WMOD 2 and PB < 0 < PT the reactive limits are not convex; raise PB to 0, or"
        x.require(not x["PB"] < 0 < x["PT"], f"{cause} {remedy}")
        slopes = (abs(slope), -abs(slope)) if x["PB"] < 0 else (-abs(slope), abs(slope))
    # The lines replace QT and QB, but need a finite box, with room for a scenario to raise PT.
    most = abs(slope) * max(_NO_LIMIT, abs(x["PB"]), abs(x["PT"]))
    x.require(most < 1e99, "with this WMOD, PT and PB must be finite")
    return gen | {"qmin": -most, "qmax": most, "slopes": slopes}


def _branch(
    fr: float, to: float, on: float, rating: float, arm: Arm, y_fr: complex = 0j, y_to: complex = 0j
) -> Part:
    return (
        {"f_bus": fr, "t_bus": to, "br_status": on, "rate_a": rating}
        | {"br_r": arm.z.real, "br_x": arm.z.imag, "tap": arm.tap, "shift": arm.shift}
        | {"g_fr": y_fr.real, "b_fr": y_fr.imag, "g_to": y_to.real, "b_to": y_to.imag}
    )


def _line(x: RawRecord) -> Part:
    shunts = (complex(x[f"G{end}"], x["B"] / 2 + x[f"B{end}"]) for end in "IJ")
    line = _branch(x["I"], x["J"], x["STAT"], x["RATE1"], Arm(complex(x["R"], x["X"])), *shunts)
    return line | {"name": _name(x)}


def _transformers(raw: RawFile, buses: Buses, notes: Notes) -> list[Part]:
    """Their branches. The star points are added to `buses`."""
    branches, base, star = [], raw.header["SBASE"], max(buses, default=0)
    off_base, lossy, behind_tap = [], [], False
    for x in raw.transformers:
        ends = [x["I"], x["J"], x["K"]] if x["K"] else [x["I"], x["J"]]
        kv = [buses[end]["base_kv"] for end in ends]
        on = [x["STAT"] not in (0, off) for off in _WINDING_OFF[: len(ends)]]
        to, found, shunt = x["J"], [Arm()] * (3 if x["K"] else 1), 0j
        if x["STAT"]:
            found, shunt = arms(x, base, kv, on), magnetizing(x, base, kv[0])
        if x["K"]:  # the star point is no real bus, so its limits are wide enough never to bind
            live = any(on[k] and buses[ends[k]]["bus_type"] != 4 for k in range(3))
            to = star = star + 1
            buses[star] = buses[x["I"]] | {"bus_type": 1 if live else 4, "vmin": 0.0, "vmax": 2.0}
            del buses[star]["name"]
        behind_tap |= bool(shunt) and found[0].tap != 1
        if x["CM"] == 2 and shunt.real and not shunt.imag:
            lossy.append(x.line)
        for k, arm in enumerate(found):
            # The magnetizing admittance sits at the first bus, and a branch's shunt behind its tap.
            y_fr = 0j if k else shunt * arm.tap**2
            branches.append(_branch(ends[k], to, on[k], x[f"RATE1-{k + 1}"], arm, y_fr))
            branches[-1]["name"] = _name(x) + f" winding {k + 1}" * bool(x["K"])
            if on[k] and x["CZ"] > 1 and x[f"NOMV{k + 1}"] not in (0, kv[k]):
                off_base.append(int(ends[k]))
    doubts = {
        f"transformer at bus {listed(off_base)}: NOMV differs from the bus's base voltage, and "
        "PowerModels would rescale the impedance by the square of their ratio; it is not "
        "here": off_base,
        f"line {listed(lossy)}: the exciting current is too small for the no-load losses; the "
        "magnetizing susceptance is read as 0": lossy,
        "a transformer's magnetizing admittance sits at its first bus; PowerModels puts it behind "
        "the tap, so its cost can lie below these bounds": behind_tap,
    }
    notes.warnings.extend(text for text, applies in doubts.items() if applies)
    return branches


def _refuse_corrections(raw: RawFile, notes: Notes) -> None:
    """Refuse a transformer whose impedance a table corrects. Other tables do nothing."""
    if tables := {x["NUMBER"] for x in raw.sections["IMPEDANCE CORRECTION"]} - {0}:
        # Some writers of revision 34 put NOD last, which moves TAB to where NTP is expected.
        fields = ("TAB", "NTP") if raw.header["REV"] == 34 else ("TAB",)
        for x in raw.transformers:
            named = {x.get(field + k) for field in fields for k in "123" if x["STAT"]}
            x.require(not named & tables, "a transformer's impedance correction is not modelled")
        notes.left_out.append("impedance correction tables that no transformer in service names")


def _dc_line(x: RawRecord) -> Part:
    most, volts = abs(x["SETVL"]), x["VSCHD"]
    if x["MDC"] == 2:  # the set point is in amperes
        x.require(volts > 0, "a current set point needs a positive VSCHD")
        most *= volts / 1000
    elif x["SETVL"] < 0 < volts:  # it is the inverter's, so the rectifier supplies the losses too
        most += (most / volts) * (most / volts) * abs(x["RDC"])
    ends = {"f_bus": x["I"], "t_bus": x["J"], "br_status": x["MDC"]}
    active = {"pminf": 0, "pmaxf": most, "pmint": -most, "pmaxt": 0, "loss0": 0, "loss1": 0}
    return ends | active | {"qminf": -most, "qmaxf": most, "qmint": -most, "qmaxt": most}


def _warn_of_readings(raw: RawFile, notes: Notes) -> None:
    """Say where the file's own conventions are not followed, or leave something open."""
    header, records = raw
    live = [x for x in raw.transformers + records["SWITCHED SHUNT"] if x["STAT"]]
    controlled = any(x.get(key) for x in live for key in ("COD1", "COD2", "COD3", "MODSW"))
    uncorrected = [x.line for x in live if any(x.get(f"TAB{k}", 0) >= 1 for k in "123")]
    unitless = [x.line for x in live if 0 in (x.get("CW"), x.get("CZ"), x.get("CM"))]
    currents = header["XFRRAT"] > 0 or header["NXFRAT"] > 0
    wind = any(x["STAT"] and x["WMOD"] > 1 for x in records["GENERATOR"])
    dc = any(x["MDC"] for x in records["TWO-TERMINAL DC"])
    doubts = {
        "ratings limit apparent power here, as in PowerModels and MATPOWER; the header marks some "
        "as currents, and with that reading the cost can lie below these bounds": currents,
        "revision 32 has no voltage limits; read as 0.9 to 1.1 p.u.": header["REV"] == 32,
        "taps, phase shifters and switched shunts are held at the file's values, as in "
        "PowerModels; a tool that moves them can find a cost below these bounds": controlled,
        f"line {listed(uncorrected)}: the file lacks the impedance correction table": uncorrected,
        f"line {listed(unitless)}: a CW, CZ or CM of 0 is read as 1, as in PowerModels": unitless,
        "with WMOD 2 or 3, WPF ties a generator's reactive power to its output; PowerModels uses "
        "QT and QB instead, so its cost can lie below these bounds": wind,
        "a two-terminal DC line is read as lossless, with any flow up to its set point, and as "
        "much reactive power either way at each end; its converters are not modelled": dc,
    }
    notes.warnings.extend(text for text, applies in doubts.items() if applies)
