"""How tight a proxy is: reference labels, gaps, baselines and plots."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcp_jax.evaluation.assess import EvalConfig, Evaluation, evaluate
    from dcp_jax.evaluation.labels import label
    from dcp_jax.studies.screening import Screening, screen

__all__ = ["EvalConfig", "Evaluation", "Screening", "evaluate", "label", "screen"]

# `dcp bound` needs only the metrics, and should not wait for training's imports.
_MODULES = {"label": "evaluation.labels"} | dict.fromkeys(
    ("screen", "Screening"), "studies.screening"
)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"dcp_jax.{_MODULES.get(name, 'evaluation.assess')}"), name)
