"""Load instances: sampled around a grid's nominal load, or read from files."""

from dcp_jax.loads.checks import check_loads
from dcp_jax.loads.csv_header import LoadFormat
from dcp_jax.loads.csv_writer import write_columns, write_csv
from dcp_jax.loads.envelope import LoadEnvelope, load_envelope
from dcp_jax.loads.read import (
    brings_loads,
    is_dataset,
    read_loads,
    read_loads_with,
    read_series,
    read_solutions,
    read_splits,
)
from dcp_jax.loads.sampler import default_load_range, sample_splits
from dcp_jax.loads.sets import Loads, LoadSet, Solutions, Splits, changes_of, chunks
from dcp_jax.loads.variation import Variation, bridges, single_outages

__all__ = [
    "LoadEnvelope",
    "LoadFormat",
    "LoadSet",
    "Loads",
    "Solutions",
    "Splits",
    "Variation",
    "bridges",
    "brings_loads",
    "changes_of",
    "check_loads",
    "chunks",
    "default_load_range",
    "is_dataset",
    "load_envelope",
    "read_loads",
    "read_loads_with",
    "read_series",
    "read_solutions",
    "read_splits",
    "sample_splits",
    "single_outages",
    "write_columns",
    "write_csv",
]
