"""pandapower nets with results: ours written into one, and its own certified."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.cases import load_case
from dcp_jax.cases.pandapower.document import decode_net, is_net_document
from dcp_jax.cases.pandapower.net import NetProblem, is_net, read_problem
from dcp_jax.cases.pandapower.problem import using_pandapower
from dcp_jax.cases.pandapower.results import stored_point, with_results
from dcp_jax.cases.report import Notes
from dcp_jax.dispatch.certificate import Certificate, certify, check_point
from dcp_jax.dispatch.result import DispatchResult, served
from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.storage import grid_differences
from dcp_jax.io.case_sizes import MAX_BYTES
from dcp_jax.io.checks import naming
from dcp_jax.io.text import parse_json, read_text
from dcp_jax.loads import Loads
from dcp_jax.primal import POINT
from dcp_jax.verify import verify_dispatch


def solved_net(net: Any, result: DispatchResult) -> Any:
    """A copy of a pandapower net, with its `res_*` tables filled as `runopp` fills them.

    `result` is a solved instance of the net as it is, such as `optimize(net)`. Load that it sheds
    is taken from a bus's loads in proportion. What the grid does not determine is NaN.
    """
    grid = (problem := _problem(net)).grid
    if not isinstance(result, DispatchResult) or np.ndim(result.status):
        raise DcpError("solved_net takes the result of one instance; of a batch, result.take(k)")
    if result.status != "solved":
        raise DcpError(f"solved_net: the result is {result.status!r}, and holds no dispatch")
    point = {name: x[0] for name, x in check_point(grid, vars(result), (), "solved_net").items()}
    shed = 0 * grid.pd if result.shed is None else result.shed
    pd, qd = served(grid.pd, grid.qd, shed)
    # Otherwise the tables would mix this dispatch with the net's own loads and branches.
    if faults := verify_dispatch(grid, pd=pd, qd=qd, **point).violations:
        kind, worst = next(iter(faults.items()))
        raise DcpError(
            f"solved_net: the result is not a dispatch of this net ({kind}: {worst!r}); put other "
            "loads, limits or outages into the net itself, and solve that"
        )
    return with_results(net, problem, result, 1 - shed / np.where(shed > 0, grid.pd, 1.0))


def certify_net(net: Any, costs: str = "file", **options: Any) -> Certificate:
    """`certify` the dispatch in a net's `res_*` tables. The options are those of `certify`."""
    point, grid = stored_point(net, _problem(net)), load_case(net, costs)
    return certify(grid, pd=grid.pd, qd=grid.qd, **point, **options)


def read_solved_net(path: Path, grid: Grid) -> tuple[Loads, dict[str, Array]]:
    """The instance in a `to_json` file, and its dispatch with a leading axis."""
    text = read_text(path, MAX_BYTES)
    with naming(path):
        if not is_net_document(document := parse_json(text)):
            raise DcpError("neither a pandapower net nor an OPFData example")
        with using_pandapower(Notes()):
            net = decode_net(document, Notes(), results=True)
        theirs = (problem := _problem(net)).grid
        for part in ("bus", "branch", "generator", "DC line"):
            if odd := np.setxor1d(theirs.ids(part), grid.ids(part)).tolist():
                raise DcpError(
                    f"{part} {odd[0]} is in service in only one of this net and {grid.name}; to "
                    "certify the net as it is, give its file as the case too"
                )
        orders = (np.array_equal(theirs.ids(x), grid.ids(x)) for x in ("branch", "generator"))
        if theirs.topology != grid.topology or theirs.base_mva != grid.base_mva or not all(orders):
            raise DcpError(f"its connections, order or sn_mva are not those of {grid.name}")
        point = stored_point(net, problem)
    changed = grid_differences(theirs, grid, 1e-7)
    if names := [x for x in changed if x not in ("pd", "qd") and ".cost." not in x]:
        warnings.warn(
            f"{path}: differs from {grid.name} in {', '.join(names[:4])}; the dispatch is judged "
            f"on {grid.name}",
            stacklevel=3,
        )
    loads = Loads(theirs.pd[None], theirs.qd[None], (path.name.partition(".")[0],))
    return loads, {name: point[name][None] for name in POINT}


def _problem(net: Any) -> NetProblem:
    if not is_net(net):
        raise DcpError(f"a pandapower net is needed, not {type(net).__name__}")
    with np.errstate(all="ignore"):
        return read_problem(net, "the net", "generation", Notes())  # no cost moves a part
