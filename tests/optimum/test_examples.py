import numpy as np

from examples import line_upgrades, primal_proxy


def test_upgrades_go_to_the_congested_line_and_pay():
    before, after, added = line_upgrades.main(steps=10)
    assert after < before - 50 and np.flatnonzero(added > 0.1).tolist() == [0]


def test_a_primal_proxy_comes_near_and_is_repaired_with_a_proof():
    check, certificate = primal_proxy.main(steps=500, count=100)
    assert not check.ok.any() and check.mean["active_balance"].mean() < 1e-2
    assert (certificate.verdict == "repaired").all()
    assert (certificate.repaired_cost < 1.01 * certificate.bound).all()
