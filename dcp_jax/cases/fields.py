"""The fields of a case beyond its tables: refused, or reported as left out."""

from dcp_jax.cases.buses import Buses
from dcp_jax.cases.columns import BRANCH_EXTRAS
from dcp_jax.cases.matlab.values import Matrix, Opaque, Struct, Value
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table, listed
from dcp_jax.errors import DcpError

_READ = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost"}
_READ |= {*BRANCH_EXTRAS, "c_rating_a"}
_NAMES = ("bus_name", "gen_name", "branch_name")
_NOT_MODELLED = {
    field: what
    for what, fields in {
        "storage units": "storage",
        "switches": "switch",
        "user constraints": "A l u zl zu user_constraints",
        "user costs": "N Cw H fparm",
        "user callbacks": "userfcn",
        "DC grids and converters": "dcbus dcconv dcbranch busdc convdc branchdc bus_dc branch_dc "
        "source_dc vsc",
        "FACTS devices": "svc ssc tcsc",
        "three-phase networks": "bus3p line3p xfmr3p load3p gen3p shunt3p buslink",
    }.items()
    for field in fields.split()
}
# Data for extensions, which plain runopf ignores, and what switching each on would do. A case in
# which one is switched on has a callback, and is refused.
_SWITCHED_OFF = {
    "reserves": "with toggle_reserves, bounds stay valid but are weaker",
    "if": "with toggle_iflims, bounds stay valid but are weaker",
    "softlims": "with toggle_softlims, the cost can lie below these bounds",
    "ne_branch": "if a candidate branch is built, the cost can lie below these bounds",
}
# PowerModels' devices: the bus columns that start a row, and the number of its status column.
_DEVICES = {"storage": (("BUS",), 17), "switch": (("F_BUS", "T_BUS"), 7)}
_LABELS_AND_RESULTS = {
    *("areas", "gentype", "genfuel", "name", "internal"),
    *("order", "et", "success", "iterations", "f", "x", "om", "mu", "var", "raw"),
    *("lin", "nln", "nle", "nli", "qdc", "nlc", "cost", "time_elapsed"),
}


def check_other_fields(case: Struct, buses: Buses, notes: Notes) -> None:
    """Refuse the devices and constraints that a grid cannot hold, and list all other fields."""
    labels, unknown = [], []
    for name, value in case.items():
        if name in _READ or name in _NAMES or _is_empty(value):
            continue
        if name in _DEVICES and isinstance(value, Matrix):
            _check_devices(name, value, buses)
        elif name in _SWITCHED_OFF:
            notes.warnings.append(f"field {name} is not read, as in runopf; {_SWITCHED_OFF[name]}")
        elif name in _NOT_MODELLED:
            raise DcpError(f"field {name}: {_NOT_MODELLED[name]} are not modelled")
        elif name.lower() in _READ:
            raise DcpError(f"field {name}: letter case matters; did you mean {name.lower()}?")
        elif name in _LABELS_AND_RESULTS or isinstance(value, str):
            labels.append(name)
        else:
            unknown.append(name)
    if labels:
        notes.left_out.append(f"labels and stored results: {listed_names(labels)}")
    if unknown:
        notes.warnings.append(
            f"fields outside the MATPOWER format, not read: {listed_names(unknown)}"
        )


def _check_devices(name: str, matrix: Matrix, buses: Buses) -> None:
    ends, width = _DEVICES[name]
    table = Table.of(name, (*ends, *[""] * (width - len(ends) - 1), "STATUS"), matrix)
    cause = f"{_NOT_MODELLED[name]} are not modelled"
    # In a row of another length, or with another code, the status is not known to mean "off".
    table.require((table.widths == width) & (table["STATUS"] >= 0), cause)
    if len(live := buses.in_service(table, "STATUS", *ends)):
        raise live.error(0, cause)


def _is_empty(value: Value) -> bool:
    if isinstance(value, Matrix):
        return not value.values.size
    return value.empty if isinstance(value, Opaque) else not value


def listed_names(names: list[str]) -> str:
    """Names from a file, made safe to print."""
    return listed([x[:63] if x.isidentifier() else ascii(x[:63]) for x in names], most=20)
