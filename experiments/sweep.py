"""`python -m experiments.sweep` is `dcp sweep`."""

import sys

from dcp_jax.cli.program import exit_code
from dcp_jax.cli.sweep import main

if __name__ == "__main__":
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
