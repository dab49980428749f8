"""The choices that settle an ambiguous load file."""

from dataclasses import dataclass
from typing import Literal, get_args

from dcp_jax.errors import DcpError

Labels = Literal["buses", "areas", "positions", "ordinals", "ranks", "none"]
Rows = Literal["instances", "buses"]


@dataclass(frozen=True)
class LoadFormat:
    """How to read an ambiguous load file. An error says when one of these is needed."""

    # What the numbers that label loads are: the case's bus numbers, its area numbers, or a count
    # of its buses from 0 (positions) or from 1 (ordinals), or from 0 by rising number (ranks).
    # "none": the table holds only loads.
    load_labels: Labels | None = None
    # What each row of a table without a header is.
    load_rows: Rows | None = None
    # The workbook's sheet that holds the loads.
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("load_labels", get_args(Labels)), ("load_rows", get_args(Rows))):
            if getattr(self, name) not in (None, *choices):
                raise DcpError(
                    f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}"
                )
