"""PGLearn's load distribution: nominal load x a global factor x local noise.

Instance i is a pure function of (seed, i), so nothing is stored. The generator is SplitMix64
(Steele, Lea and Flood, 2014) in integer arithmetic, because a run folder records only the seed
and NumPy and JAX do not promise the same stream in every version.
"""

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dcp_jax.cases import read_case
from dcp_jax.cases.pglib import files_of_size
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_differences
from dcp_jax.loads.sets import Floats, Splits, held_out, row_numbers

NOISE = 0.15  # each pd and qd has its own factor, uniform on 1 +- NOISE
MAX_SAMPLES = 10**9

# For grids with the numbers of PGLib's cases whose names end so. The nominal load of an __api
# variant was raised until the thermal limits bind, so more is infeasible.
_PGLIB_RANGES = {"case118_ieee": (0.80, 1.20), "__api": (0.75, 0.95)}
_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class SampledLoads:
    """Instances `start` to `start + count` of a seed's endless sequence."""

    nominal: Floats  # (2, buses): pd and qd
    seed: int
    load_range: tuple[float, float]  # of the global factor
    start: int
    count: int

    def __len__(self) -> int:
        return self.count

    def take(self, indices: ArrayLike) -> tuple[Floats, Floats]:
        instances = self.start + row_numbers(indices, self.count)
        loaded = np.flatnonzero(self.nominal.any(axis=0))
        keys = _keys(self.seed, instances)[:, None]

        low, high = self.load_range
        factor = low + (high - low) * _unit(_splitmix(keys, np.array([0])))
        bits = _splitmix(keys, 1 + loaded)  # the upper half serves pd, the lower half qd
        pd, qd = np.zeros((2, len(instances), self.nominal.shape[1]))
        pd[:, loaded] = self.nominal[0, loaded] * factor * _noise(bits)
        qd[:, loaded] = self.nominal[1, loaded] * factor * _noise(bits << np.uint64(32))
        return pd, qd


def sample_splits(
    grid: Grid,
    seed: int = 0,
    load_range: tuple[float, float] | None = None,
    samples: int = 20_000,
) -> Splits:
    """Split `samples` instances 90/5/5; `load_range` bounds the factor on the nominal load."""
    low, high = default_load_range(grid) if load_range is None else load_range
    if not (0 <= low <= high and math.isfinite(high)):
        raise DcpError(f"the load range needs finite 0 <= low <= high, not {low} to {high}")
    _check_seed(seed)
    if not (isinstance(samples, Integral) and 3 <= samples <= MAX_SAMPLES):
        raise DcpError(f"samples must be an integer from 3 to {MAX_SAMPLES:,}, not {samples}")

    nominal = np.array([grid.pd, grid.qd], np.float64)

    def part(start: int, count: int) -> SampledLoads:
        return SampledLoads(nominal, int(seed), (float(low), float(high)), int(start), int(count))

    held = held_out(samples)
    train = samples - 2 * held
    return Splits(part(0, train), part(train, held), part(train + held, held))


def default_load_range(grid: Grid) -> tuple[float, float]:
    """The range of the global factor; the paper's five cases get the paper's relaxation gaps."""
    for path in files_of_size(grid.n_bus):
        for ending, load_range in _PGLIB_RANGES.items():
            if path.stem.endswith(ending):
                differences = grid_differences(grid, read_case(path).grid, tolerance=1e-6)
                if all(".cost." in field or field == "topology.bus_ids" for field in differences):
                    return load_range
    return 0.80, 1.05


def shuffled(count: int, seed: int) -> NDArray[np.intp]:
    """A permutation that, like the samples, is the same under every NumPy version."""
    _check_seed(seed)
    return np.argsort(_keys(seed, np.arange(count)), kind="stable")


def _check_seed(seed: int) -> None:
    if not (isinstance(seed, Integral) and 0 <= seed < 2**64):
        raise DcpError(f"the seed must be an integer from 0 to 2^64 - 1, not {seed}")


def _keys(seed: int, instances: NDArray[np.integer]) -> NDArray[np.uint64]:
    return _splitmix(_splitmix(np.array([seed], np.uint64), np.array([0])), instances)


def _splitmix(state: NDArray[np.uint64], position: NDArray[np.integer]) -> NDArray[np.uint64]:
    """Output number `position`, from 0, of the SplitMix64 generator seeded with `state`."""
    z = state + (position + 1).astype(np.uint64) * _GOLDEN_GAMMA
    z ^= z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z


def _unit(bits: NDArray[np.uint64]) -> Floats:
    """Uniform on [0, 1), from the upper 32 bits."""
    return (bits >> np.uint64(32)).view(np.int64).astype(np.float64) * 2.0**-32


def _noise(bits: NDArray[np.uint64]) -> Floats:
    return (1 - NOISE) + 2 * NOISE * _unit(bits)
