from dataclasses import replace

import numpy as np

from dcp_jax import load_case
from dcp_jax.loads import Variation, sample_splits
from dcp_jax.predictor.laplacian import laplacian_matrix
from dcp_jax.training.batches import BatchSource
from dcp_jax.training.scales import measure, unit_response


def test_an_input_moves_prices_by_a_laplacian_solve_from_its_own_buses():
    grid = load_case("ieee14")
    scales = measure(
        BatchSource(grid, sample_splits(grid, samples=100).train, Variation("outages"))
    )
    units, first = unit_response(grid, scales), len(scales.features.mean)
    inputs = np.eye(first + scales.change_features.size)
    no_generator = ~np.isin(np.arange(14), grid.topology.gen_bus)

    def source_buses(response, position):
        lam_p = np.asarray(response(inputs[:, [position]]))[:14, 0]
        return np.flatnonzero((abs(laplacian_matrix(grid) @ lam_p) > 1e-8) & no_generator).tolist()

    last_load = 1 + np.flatnonzero(scales.features.varying == 13)[0]
    assert source_buses(units, last_load) == [13]
    assert scales.change_features.branches[-1] == 19
    assert source_buses(units, first + len(scales.change_features.branches) - 1) == [12, 13]
    assert source_buses(replace(units, gains=0 * units.gains), last_load) == []
