"""The variables and rows that every solver of the AC problem or of its relaxations shares."""

from typing import Literal, TypeAlias

Model: TypeAlias = Literal["ac", "soc", "sdp", "sdp+"]
