"""Results as one HTML page that needs no network and no script."""

from dcp_jax.report.screen import ScreenReport
from dcp_jax.report.series import SeriesReport

__all__ = ["ScreenReport", "SeriesReport"]
