"""How many instances a compiled proxy takes at once."""

import jax

from dcp_jax import native
from dcp_jax.predictor.layout import Completion

_CPU_TILE, _ACCELERATOR_TILE = 64, 1024
_CPU_VALUES, _ACCELERATOR_VALUES = 2**19, 2**23  # most instances x buses in a tile
_RUN = 4  # tiles per call in a large batch, since a call costs a third as much as a tile


def tile_size(buses: int, completion: Completion = "cholesky") -> int:
    """Instances that are completed together."""
    if completion == "eig" and not native.available():
        return 1  # dense eigenvalues are found one by one anyway
    on_cpu = jax.default_backend() == "cpu"
    most, room = (_CPU_TILE, _CPU_VALUES) if on_cpu else (_ACCELERATOR_TILE, _ACCELERATOR_VALUES)
    return min(most, 1 << (max(room // buses, 1).bit_length() - 1))


def run_size(count: int, tile: int) -> int:
    """Instances per call for a batch of `count`: one, a tile, or a run of tiles."""
    if count == 1:
        return 1
    return _RUN * tile if count >= 2 * _RUN * tile else tile
