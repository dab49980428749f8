"""Which input is a source at which bus, and how far training should move its weight."""

import numpy as np
from scipy.sparse import block_diag, diags_array, eye_array

from dcp_jax.grid.model import Array, Grid
from dcp_jax.predictor.laplacian import factor_matrix, laplacian_matrix
from dcp_jax.predictor.response import Response
from dcp_jax.training.scales import Scales

# How firmly a generator holds its bus's lam_p and lam_q, as multiples of the bus's admittance.
_HOLD = 0.03, 30.0
_LOSSES = 0.3  # twice a typical r / x, which is how far a price moves per radian
_OUTAGE = 0.04  # of the price: how far an outage moves those at its buses
_VOLTAGE = 1.0  # how far it moves mu_w there, relative to that


def unit_response(grid: Grid, scales: Scales) -> Response:
    """The response whose weights and gains are the units of the trained ones."""
    n, at, matrix = grid.n_bus, grid.topology, laplacian_matrix(grid)
    stiffness = matrix.diagonal()
    held = np.outer(_HOLD, stiffness * np.isin(np.arange(n), at.gen_bus))
    factor = factor_matrix(block_diag([*(matrix + diags_array(x) for x in held), eye_array(n)]))

    loads, changes = scales.features, scales.change_features
    first, spread = len(loads.mean), len(loads.varying) ** 0.5 / loads.scale[1:]
    entries = [(np.arange(1, first), loads.varying, _LOSSES * spread)]

    def outages(first: int, bus: Array, admittance: Array) -> None:
        inputs = first + np.arange(len(bus))
        sizes = *(admittance + held[:, bus]), np.full(len(bus), _VOLTAGE)
        entries.extend((inputs, k * n + bus, _OUTAGE * size) for k, size in enumerate(sizes))

    if changes is not None:
        for bus in (at.f_bus, at.t_bus):
            outages(first, bus[changes.branches], abs(grid.y_ft[changes.branches]))
        bus = at.gen_bus[changes.generators]
        outages(first + len(changes.branches), bus, stiffness[bus])
    inputs, outputs, units = map(np.concatenate, zip(*entries, strict=True))
    return Response(inputs, outputs, scales.unit_price * units, np.ones(3 * n), factor)
