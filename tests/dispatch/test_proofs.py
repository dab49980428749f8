"""Tightening, branching, and the check of their proofs."""

from dataclasses import replace

import numpy as np
import pytest

from dcp_jax import (
    Changes,
    DcpError,
    apply_changes,
    certify,
    load_case,
    optimize,
    solve,
    verify_proof,
)
from dcp_jax.proofs import Proof, Step
from dcp_jax.solvers import relaxations
from dcp_jax.tightening import search
from dcp_jax.tightening.part import PartRelaxation
from dcp_jax.verify.ranges import range_terms
from tests.dispatch.guides import full_grid


def best_cost(grid):
    return solve(grid, backend="newton", certify=False, starts=12).objective or np.inf


def stressed(seed):
    """Random ratings and costs on a grid whose relaxation is not exact."""
    grid, rng = load_case("5_pjm" if seed % 2 else "3_lmbd__api"), np.random.default_rng(seed)
    grid = replace(grid, smax=grid.smax * rng.uniform(0.9, 1.1, grid.n_branch))
    return apply_changes(grid, Changes(cost_factor=rng.uniform(0.8, 1.2, grid.n_gen)))


@pytest.fixture(scope="module")
def branched():
    """A grid, its result, and a proof with every kind of step but a ray."""
    grid = load_case("3_lmbd__api")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_STALLED", 1.0)
        patch.setattr(search, "_PROBES", 1)
        result = optimize(grid, gap=0.1, workers=1)
    assert set(result.proof.steps[:, 0]) == set(Step) - {Step.RAY}
    return grid, result


def test_the_gap_that_is_asked_for_is_reached_and_confirmed(branched):
    grid, result = branched
    assert result.gap_percent <= 0.1 < 0.9 < optimize(grid).gap_percent
    assert verify_proof(grid, result.proof, grid.pd, grid.qd).bound == result.bound


@pytest.mark.parametrize("seed", range(6))
def test_no_proven_bound_is_above_the_best_of_many_local_solves(seed):
    grid = stressed(seed) if seed < 4 else full_grid(seed)
    result = optimize(grid, gap=0.01, time_limit=5)
    proved = verify_proof(grid, result.proof, grid.pd, grid.qd).bound
    assert result.bound * (1 - 1e-6) <= proved <= best_cost(grid) * (1 + 1e-6)
    assert result.status == "infeasible" or result.gap_percent <= 0.01


def without_step(proof, k):
    ends = np.r_[0, proof.steps[:, 3].cumsum()].astype(int)
    kept = np.r_[: ends[k], ends[k + 1] : ends[-1]]
    return Proof(np.delete(proof.steps, k, axis=0), proof.places[kept], proof.values[kept])


def test_a_proof_that_is_altered_is_rejected_or_still_holds(branched):
    (grid, result), rng, outcomes = branched, np.random.default_rng(0), set()
    proof, most = result.proof, result.cost * (1 + 1e-6)
    for trial in range(40):
        k, steps, values = rng.integers(len(proof.steps)), proof.steps.copy(), proof.values.copy()
        if trial % 4 == 0:
            steps[k, 2] += rng.normal()
        elif trial % 4 == 1:
            steps[k, rng.integers(2)] = rng.integers(5)
        elif trial % 4 == 2:
            values[rng.integers(len(values), size=20)] *= rng.uniform(0, 3)
        altered = without_step(proof, k) if trial % 4 == 3 else Proof(steps, proof.places, values)
        check = verify_proof(grid, altered, grid.pd, grid.qd)
        assert check.bound <= most, trial
        outcomes.add("rejected" if not check.ok else "weaker" if check.bound < result.bound else "")
    assert outcomes >= {"rejected", "weaker"}


def test_a_proof_that_is_moved_claims_no_more_than_holds_there(branched):
    grid, result = branched
    lighter = replace(grid, pd=0.97 * grid.pd)
    for other in (
        lighter,
        replace(grid, smax=1.2 * grid.smax),
        replace(grid, vmax=grid.vmax + 0.05),
    ):
        check = verify_proof(other, result.proof, other.pd, other.qd)
        assert check.bound <= best_cost(other) * (1 + 1e-6) < result.bound
    ruled_out = optimize(grid, 5 * grid.pd).proof
    assert verify_proof(grid, ruled_out, 5 * grid.pd, grid.qd).bound == np.inf
    assert not verify_proof(grid, ruled_out, grid.pd, grid.qd).ok


def test_a_proof_must_bound_every_part_and_be_well_formed(branched):
    grid, (proof, load) = branched[0], (branched[1].proof, (branched[0].pd, branched[0].qd))
    faults = {
        "part_without_bound": without_step(proof, len(proof.steps) - 1),
        "step_too_many": Proof.joined([proof, proof]),
        "malformed": replace(proof, places=proof.places + 10**6),
        "not_finite": replace(proof, values=proof.values * np.inf),
        "multiplier_not_allowed": replace(proof, values=-proof.values),
    }
    for name, faulty in faults.items():
        assert [*verify_proof(grid, faulty, *load).violations] == [name]
    with pytest.raises(DcpError, match="Proof is needed"):
        verify_proof(grid, None, *load)


def test_certify_uses_a_proof_that_it_confirms(branched):
    grid, result = branched
    point = result.voltage, result.pg, result.qg, grid.pd, grid.qd
    found = certify(grid, *point, proof=result.proof)
    assert found.proof_verdict == "confirmed" and found.gap_percent <= 0.1
    found = certify(grid, *point, proof=without_step(result.proof, len(result.proof.steps) - 1))
    assert found.proof_verdict == "rejected" and found.gap_percent > 0.9


def test_the_inequalities_of_ranges_hold_at_random_voltages():
    grid, rng = full_grid(0), np.random.default_rng(0)
    f, t, names = grid.topology.f_bus, grid.topology.t_bus, ("p", "q", "secant")
    closest = -np.inf
    for _ in range(200):
        size = np.where(rng.random(grid.n_bus) < 0.5, grid.vmin, grid.vmax)
        v = size * np.exp(0.1j * rng.normal(size=grid.n_bus))
        flow = v[f] * np.conj(grid.y_ff * v[f] + grid.y_ft * v[t])
        box = np.array([flow.real, flow.imag]) + [[[-1]], [[1]]] * rng.random((2, 2, len(f))) ** 8
        mu = {f"mu_{x}_{side}": np.zeros(len(f)) for x in names for side in ("min", "max")}
        mu[rng.choice(list(mu))] += 1
        form = range_terms(grid, mu, box, box).value
        value = form.constant + form.at_from * size[f] ** 2 + form.at_to * size[t] ** 2
        closest = max(closest, (value + 2 * (form.mutual * v[f].conj() * v[t]).real).max())
    assert abs(closest) < 1e-9


def test_a_solve_that_is_stuck_gives_way_to_simpler_relaxations(monkeypatch):
    solve_part, tried = PartRelaxation.solve, []

    def stuck_twice(self, clock, *rest):
        tried.append(self._instance)
        point, bound, step = solve_part(self, clock, *rest)
        if len(tried) < 3:
            return point._replace(status="failed"), bound / 2, step
        return point, bound, step

    monkeypatch.setattr(PartRelaxation, "solve", stuck_twice)
    choose = relaxations._choose_blocks
    monkeypatch.setattr(
        relaxations, "_choose_blocks", lambda *given: choose(*given[:3], given[3] or 4)
    )
    grid = load_case("5_pjm")
    result = optimize(grid, progress=False)
    assert [x.method.block for x in tried] == [4, 3, 3]
    assert not np.any(tried[1].ignored) and 0 < tried[2].ignored.mean() < 1
    assert (
        0.8 * result.cost < verify_proof(grid, result.proof, grid.pd, grid.qd).bound <= result.cost
    )
