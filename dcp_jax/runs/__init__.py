"""Run folders: everything that a training leaves behind. They know nothing of the model."""

from dcp_jax.runs.run import Run
from dcp_jax.runs.writer import Checkpoint, RunWriter

__all__ = ["Checkpoint", "Run", "RunWriter"]
