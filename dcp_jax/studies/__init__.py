"""Questions about many instances of one grid, such as all its single outages."""

from dcp_jax.studies.outage_files import read_outages
from dcp_jax.studies.outages import Outages
from dcp_jax.studies.screening import Screening, screen

__all__ = ["Outages", "Screening", "read_outages", "screen"]
