"""What pandapower's exports (`to_ppc` and `to_mpc`) add to the MATPOWER format, and lose."""

import numpy as np

from dcp_jax.cases.columns import BRANCH_EXTRAS
from dcp_jax.cases.matlab.values import Matrix, Struct
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table
from dcp_jax.errors import DcpError

_OWN_WIDTH = 26  # of the branch rows of pandapower's own `_ppc`, which end with BRANCH_EXTRAS
# It keeps the voltage-dependent shares of a load where MATPOWER keeps a solution's multipliers.
_LOAD_SHARES = ("LAM_P", "LAM_Q", "MU_VMIN")
_REMEDY = "load the net itself, or its to_json file"


def is_export(case: Struct) -> bool:
    return "branch_is" in _internal(case)


def without_gaps(case: Struct, notes: Notes) -> Struct:
    """Say what an export lacks, and drop its `dcline` field, which is no MATPOWER table."""
    gencost, dcline = case.get("gencost"), case.get("dcline")
    if not (isinstance(gencost, Matrix) and gencost.values.size):
        raise DcpError(
            "a pandapower export without costs is made for a power flow, and lacks the net's "
            f"limits; {_REMEDY}"
        )
    notes.warnings.append(
        "a pandapower export renumbers the buses and subtracts fixed sgens from the loads, so a "
        f"load file must do both too; to keep the net's indices and loads, {_REMEDY}"
    )
    if not (isinstance(dcline, Matrix) and dcline.values.shape[1] == 2):
        return case
    notes.warnings.append(
        "the net's DC lines are read as out of service, as the export has neither their buses nor "
        f"their status. If one is in service, runopp's cost can lie below these bounds: {_REMEDY}"
    )
    return {field: value for field, value in case.items() if field != "dcline"}


def with_extras(case: Struct, branch: Table) -> Table:
    """Add the iron losses and asymmetries to the whole branch table, where the case has them."""
    total, width = branch.matrix.values.shape
    for column, name in enumerate(BRANCH_EXTRAS, start=_OWN_WIDTH - len(BRANCH_EXTRAS)):
        if name in case:
            branch = branch.with_columns(**{name: _per_branch(case, name, total)})
        elif is_export(case) and width == _OWN_WIDTH:
            branch = branch.with_columns(**{name: branch.matrix.values[:, column]})
    return branch


def as_runopp_reads(bus: Table, branch: Table, notes: Notes) -> Table:
    """The branch table with its ratings as currents."""
    varying = np.any([np.abs(bus[column]) > 0 for column in _LOAD_SHARES], axis=0)
    bus.note(notes.warnings, varying, "voltage-dependent load read as constant power")
    if np.any(branch["RATE_A"] > 0):
        notes.warnings.append(
            "RATE_A limits current here, as in pandapower's runopp; MATPOWER limits apparent "
            "power, so its cost can lie below these bounds where a limit binds"
        )
    return branch.with_columns(C_RATING_A=branch["RATE_A"], RATE_A=0)


def _internal(case: Struct) -> Struct:
    internal = case.get("internal")
    return internal if isinstance(internal, dict) else {}


def _per_branch(case: Struct, name: str, total: int) -> np.ndarray:
    field, exported = case[name], _internal(case).get("branch_is")
    if isinstance(field, Matrix):
        values = field.values.ravel()
        # These fields still have entries for the branches that the export dropped.
        if isinstance(exported, Matrix) and exported.values.size == len(values) != total:
            values = values[exported.values.ravel() != 0]
        if len(values) == total:
            return values
    raise DcpError(f"field {name} needs one real number for each of the {total} branches")
