"""The error that stands for bad input or an unusable environment."""

import math
from collections.abc import Sequence


class DcpError(ValueError):
    """A problem the user can fix; the message names the file, the place and the cause."""


def require_range(
    name: str, value: float | Sequence[float] | None, low: float, high: float = math.inf
) -> None:
    """Refuse a number, or any of several, outside [low, high]. None passes; NaN and inf do not."""
    numbers = [] if value is None else value if isinstance(value, Sequence) else [value]
    for number in numbers:
        if not low <= number <= high or abs(number) == math.inf:
            allowed = f"at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
            raise DcpError(f"{name} must be {allowed}, not {number}")
