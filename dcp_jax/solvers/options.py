"""The settings that the models and the back ends share."""

from typing import Any

from dcp_jax.formulation.program import ACCURACY

IPOPT_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # an ipopt.opt in the working directory must not change the labels
    "max_iter": 500,
    # The default widens every limit by 1e-8, which puts the cost below tight lower bounds.
    "bound_relax_factor": 1e-10,
    # The defaults would accept a point that misses the load by 1e-2.
    "constr_viol_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-6,
}

# For the first solve of a load. On a singular problem it fails more often than the defaults do.
QUICK: dict[str, Any] = {
    # With prices of about 10 it takes the fewest steps. The tolerance is scaled alike.
    "obj_scaling_factor": 10.0,
    "tol": 1e-7,
    # MUMPS is twice as fast with a minimum-degree order, no scaling and no needless refinement.
    "mumps_pivot_order": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}

# Buses in a block of an SDP whose cliques are split. Four lose much more, and six gain little.
SMALL_BLOCK = 5

# By default Ipopt moves well inside the limits and begins with a large barrier, so that all starts
# tend to the same optimum. The second set is for a start that has multipliers too.
NEAR_START: dict[str, Any] = {"mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4}
WARM_START: dict[str, Any] = QUICK | {
    "mu_init": 1e-6,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_bound_frac": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_slack_bound_frac": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}


def is_accurate(objective: float, dual_objective: float, *residuals: float) -> bool:
    """Whether a conic solver that stalled is within `ACCURACY`."""
    gap = abs(objective - dual_objective) / max(1.0, abs(objective))
    return all(error <= ACCURACY for error in (gap, *residuals))
