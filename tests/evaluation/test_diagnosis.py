import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.evaluation.diagnosis import diagnose
from dcp_jax.loads import Loads


@pytest.fixture(scope="module")
def instance(small_run):
    proxy = dcp.load_proxy(small_run)
    loads = Loads(proxy.grid.pd[None] * [[1], [1]], proxy.grid.qd[None] * [[1], [1]], ("a", "b"))
    return proxy, loads, dcp.optimize(proxy.grid)


def test_the_parts_add_up_and_the_relaxation_s_is_its_own_gap(instance):
    proxy, loads, optimum = instance
    cost = 1.01 * optimum.cost  # as if the best known dispatch were dearer
    found = diagnose(proxy, loads, np.array([np.nan, cost]), [])
    total = 100 * (1 - proxy.bound(loads.pd[0], loads.qd[0]) / cost)
    assert found.instances == 1 and found.relaxation + found.network == pytest.approx(total)
    assert found.relaxation == pytest.approx(100 * (1 - optimum.bound / cost), abs=1e-3)
    assert diagnose(proxy, loads, np.full(2, np.nan), []) is None


@pytest.mark.parametrize(
    ("loose", "dear", "gain", "advice"),
    [
        (0, 0, 0, "nothing"),
        (0.001, 0.05, 0, "`dcp dispatch --gap`"),
        (0.01, 0, 0.001, "`--preset anchored`, or `--refine`"),
        (0.01, 0, 0.01, "more steps"),
    ],
)
def test_advice_follows_the_larger_part(instance, monkeypatch, loose, dear, gain, advice):
    proxy, loads, optimum = instance
    monkeypatch.setattr(proxy, "bound", lambda *_, **__: (1 - loose) * optimum.bound)
    bounds = {0: 0.0, 75: 100 * (1 - gain), 100: 100.0}
    history = [{"step": step, "validation_bound": bound} for step, bound in bounds.items()]
    cost = np.array([(1 + dear) * optimum.cost, np.nan])
    assert diagnose(proxy, loads, cost, history).advice.startswith(advice)
