"""How tight a proxy is: reference labels, gaps, baselines and plots."""

from dcp_jax.evaluation.assess import EvalConfig, Evaluation, evaluate
from dcp_jax.evaluation.labels import label
from dcp_jax.evaluation.screening import Screening, screen

__all__ = ["EvalConfig", "Evaluation", "Screening", "evaluate", "label", "screen"]
