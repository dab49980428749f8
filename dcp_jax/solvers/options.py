"""The settings that both back ends share."""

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
