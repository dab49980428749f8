"""Case files: from a name, a path or a dict to a `Grid`."""

from dcp_jax.cases.costs import Costs
from dcp_jax.cases.load import load_case, read_case, recover_origin
from dcp_jax.cases.report import CaseReport

__all__ = ["CaseReport", "Costs", "load_case", "read_case", "recover_origin"]
