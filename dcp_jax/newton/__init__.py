"""Our own interior-point methods, for the AC problem and its relaxations. They need the kernels.

Nothing here is trusted: a point is verified, and multipliers are a prediction like any other.
"""
