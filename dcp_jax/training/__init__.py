"""Self-supervised training of a proxy, and the parts of its recipe."""

from dcp_jax.predictor.graph import Graph
from dcp_jax.predictor.network import Codes
from dcp_jax.training.config import TrainConfig
from dcp_jax.training.kit import TrainingKit
from dcp_jax.training.loop import TrainResult, train
from dcp_jax.training.optimizer import soap

__all__ = ["Codes", "Graph", "TrainConfig", "TrainResult", "TrainingKit", "soap", "train"]
