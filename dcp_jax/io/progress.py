"""Progress on standard error."""

import sys

from tqdm import tqdm


def progress_bar(what: str, total: int, show: bool, done: int = 0, unit: str = "step") -> tqdm:
    """A log file gets an update every half minute, a terminal several each second."""
    interval = 0.2 if sys.stderr.isatty() else 30.0
    return tqdm(
        desc=what,
        total=total,
        initial=done,
        unit=unit,
        disable=not show,
        mininterval=interval,
        maxinterval=interval,
    )
