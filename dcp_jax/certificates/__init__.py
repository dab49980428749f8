"""From any multipliers to a claim that the checks of `verify` have accepted."""
