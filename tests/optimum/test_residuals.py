import jax
import numpy as np
import pytest

from dcp_jax import DcpError, ac_residuals, verify_dispatch
from tests.dispatch.guides import full_grid


def test_each_kind_has_the_worst_and_the_mean_that_the_verifier_finds():
    grid, rng = full_grid(0), np.random.default_rng(0)
    voltage = rng.uniform(0.8, 1.2, grid.n_bus) * np.exp(1j * rng.normal(size=grid.n_bus))
    arrays = voltage, *rng.normal(0, 3, (2, grid.n_gen)), grid.pd, grid.qd
    flows = {"p_dc": np.array([0.5]), "q_dc_fr": np.array([0.3]), "q_dc_to": np.array([-0.4])}
    residuals = jax.device_get(jax.jit(ac_residuals)(grid, *arrays, **flows))
    check = verify_dispatch(grid, *arrays, **flows)
    lacking = grid.pd[-1] + grid.y_shunt[-1].real * abs(voltage[-1]) ** 2 - arrays[1][3]  # lone bus
    assert residuals.keys() == check.violations.keys()
    assert {kind: abs(x).max() for kind, x in residuals.items()} == pytest.approx(check.worst)
    assert {kind: abs(x).mean() for kind, x in residuals.items()} == pytest.approx(check.mean)
    assert residuals["active_balance"][-1] == pytest.approx(lacking)
    with pytest.raises(DcpError, match="p_dc is needed"):
        ac_residuals(grid, *arrays)
