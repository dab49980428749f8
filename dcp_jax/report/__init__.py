"""Results as one HTML page that needs no network and no script."""

from dcp_jax.report.screen import ScreenReport, screen_report
from dcp_jax.report.series import SeriesReport

__all__ = ["ScreenReport", "SeriesReport", "screen_report"]
