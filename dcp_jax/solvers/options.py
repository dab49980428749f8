"""The settings that the models and the back ends share."""

from typing import Any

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

# Conic solvers aim for 1e-8 and often stall just short of it. Within this they count as optimal.
ACCURACY = 1e-6

# Buses in a block of an SDP whose cliques are split. Four lose much more, and six gain little.
SMALL_BLOCK = 5

# By default Ipopt moves well inside the limits and begins with a large barrier, so that all starts
# tend to the same optimum. The second set is for a start that has multipliers too.
NEAR_START: dict[str, Any] = {"mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4}
WARM_START: dict[str, Any] = {
    "mu_init": 1e-6,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_bound_frac": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_slack_bound_frac": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}

OUT_OF_TIME = "time limit reached"  # the message of any solver that the time limit stopped


def is_accurate(objective: float, dual_objective: float, *residuals: float) -> bool:
    """Whether a conic solver that stalled is within `ACCURACY`."""
    gap = abs(objective - dual_objective) / max(1.0, abs(objective))
    return all(error <= ACCURACY for error in (gap, *residuals))
