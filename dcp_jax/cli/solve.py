"""`dcp solve`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from dcp_jax.cases import load_case
from dcp_jax.cli.formats import json_text
from dcp_jax.cli.program import CaseArgument, Costs, parse
from dcp_jax.errors import DcpError
from dcp_jax.infeasibility import explain
from dcp_jax.solvers import Backend, Model, solve
from dcp_jax.solvers.arguments import Settings
from dcp_jax.xla.cache import enable_compilation_cache

_LOCAL_VERDICT = (
    "no start led to a feasible point, and no proof was found that there is none; "
    "more starts (--starts) might find one"
)


@dataclass(frozen=True)
class Options:
    """Solve a case or one of its relaxations at nominal load, with one solver.

    The status "infeasible" is proved, and comes with the loads and limits that carry the proof.
    """

    # A short name (ieee14), a PGLib name (case14_ieee__sad), a case file or a PGLearn folder.
    case: CaseArgument
    # AC optimal power flow, or one of its convex relaxations, of which sdp+ is the tightest.
    model: Model = "ac"
    # The case's own costs, or those with the quadratic terms dropped, as in the paper.
    costs: Costs = "file"
    # python: Ipopt and Clarabel. newton: our own solvers. julia: PowerModels.
    backend: Backend = "python"
    # Print JSON.
    json: bool = False
    # For ac: keep the cheapest local optimum of this many starts.
    starts: int = 1
    # For sdp and sdp+: split cliques into blocks of at most this many buses. 5 suits large grids.
    block: int | None = None
    # CPU seconds for each run of a solver. A relaxation that is stopped still certifies a bound.
    time_limit: float | None = None
    # For sdp+ with --backend newton: also limit the currents into buses that have no generator.
    bus_currents: bool = False

    def __post_init__(self) -> None:
        Settings(self.model, self.backend, **self.effort)

    @property
    def effort(self) -> dict[str, Any]:
        names = ("starts", "block", "time_limit", "bus_currents")
        return {name: getattr(self, name) for name in names}


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp solve", arguments)
    enable_compilation_cache()
    grid = load_case(options.case, options.costs)
    relaxed = options.model != "ac"
    solution = solve(
        grid, model=options.model, backend=options.backend, certify=relaxed, **options.effort
    )
    result: dict[str, Any] = {
        "case": grid.name,
        "model": options.model,
        "status": solution.status,
        "message": solution.message,
        "objective": solution.objective,
        **({"certified_bound": solution.certified_bound} if relaxed else {}),
        "seconds": solution.seconds,
    }
    if solution.ray is not None:
        result["explanation"] = asdict(explain(grid, solution.ray, grid.pd, grid.qd))
    print(json_text(result) if options.json else _text(result))
    if solution.status == "failed" and solution.certified_bound is None:
        raise DcpError(f"{options.case}: the solver gave no answer: {solution.message}")


def _text(result: dict[str, Any]) -> str:
    lines = {key: result[key] for key in ("case", "model")}
    lines["status"] = f"{result['status']} ({result['message']})"
    if "explanation" in result:
        lines["why"] = result["explanation"]["sentence"]
    if result["status"] == "locally_infeasible":
        lines["not proved"] = _LOCAL_VERDICT
    for key in ("objective", "certified_bound"):
        if result.get(key) is not None:
            lines[key.replace("_", " ")] = f"{result[key]:.4f} $/h"
    lines["seconds"] = f"{result['seconds']:.3f}"
    return "\n".join(f"{name:<16} {value}" for name, value in lines.items())
