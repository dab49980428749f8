"""The range of loads that a proxy was trained on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dcp_jax.loads.sampler import NOISE, SampledLoads
from dcp_jax.loads.sets import Floats, LoadSet, chunks

_SIGMAS = 5.0  # the noise moves the total further in under 1 of 100,000 instances
_TOLERANCE = 1e-6  # per unit; a load that went through text or float32 stays inside


@dataclass(frozen=True, eq=False)
class LoadEnvelope:
    """Lowest and highest loads. `LoadEnvelope(**dataclasses.asdict(envelope))` is a copy."""

    pd: Floats  # (2, buses)
    qd: Floats  # (2, buses)
    total: Floats  # (2,) of the sum of pd

    def contains(self, pd: ArrayLike, qd: ArrayLike) -> NDArray[np.bool_]:
        """(..., buses) -> (...): whether each bus's load and the total are within range."""
        at_buses = _within(pd, self.pd) & _within(qd, self.qd)
        return at_buses.all(axis=-1) & _within(np.sum(pd, axis=-1), self.total)


def _of_sampler(loads: SampledLoads) -> LoadEnvelope:
    def scaled(nominal: Floats, noise: Floats) -> Floats:
        corners = [f * (nominal + sign * noise) for f in loads.load_range for sign in (-1, 1)]
        return _extremes(np.array(corners))

    pd, qd = loads.nominal
    total_noise = NOISE * min(np.abs(pd).sum(), _SIGMAS * np.sqrt(pd @ pd / 3))
    return LoadEnvelope(
        scaled(pd, NOISE * pd), scaled(qd, NOISE * qd), scaled(pd.sum(), total_noise)
    )


def load_envelope(loads: LoadSet) -> LoadEnvelope:
    """The envelope of the distribution behind `loads`: known if sampled, else estimated."""
    if isinstance(loads, SampledLoads):
        return _of_sampler(loads)
    # The fewer the instances, the further new ones fall outside those seen.
    slack = 0.1 + len(loads) ** -0.5

    def widened(per_chunk: tuple[Floats, ...]) -> Floats:
        low, high = _extremes(np.concatenate(per_chunk))
        return np.array([low - slack * (high - low), high + slack * (high - low)])

    seen = [(_extremes(pd), _extremes(qd), _extremes(pd.sum(axis=1))) for pd, qd in chunks(loads)]
    return LoadEnvelope(*map(widened, zip(*seen, strict=True)))


def _extremes(values: Floats) -> Floats:
    return np.array([values.min(axis=0), values.max(axis=0)])


def _within(values: ArrayLike, limits: Floats) -> NDArray[np.bool_]:
    values = np.asarray(values)
    return (values >= limits[0] - _TOLERANCE) & (values <= limits[1] + _TOLERANCE)
