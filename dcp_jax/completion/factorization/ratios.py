"""How high the pivot floors may be for a matrix that is semidefinite already."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dcp_jax.completion.factorization.fill import find_fill
from dcp_jax.grid.model import Array
from dcp_jax.grid.topology import Topology
from dcp_jax.operators import Hermitian


def pivot_ratios(topology: Topology, matrix: Hermitian) -> Array:
    """(buses,) each pivot over the norm of the column below it; inf where that is empty."""
    rank, shape = np.array(find_fill(topology).rank), (topology.n_bus,) * 2
    places = rank[topology.f_bus], rank[topology.t_bus]
    half = sparse.coo_array((matrix.real + 1j * matrix.imag, places), shape)
    # An island's last pivot is 0, which SuperLU would refuse.
    diagonal = (matrix.diagonal + 1e-12 * (abs(matrix.diagonal) + 1))[np.argsort(rank)]
    whole = (half + half.conj().T + sparse.diags_array(diagonal)).tocsc()
    upper = splu(whole, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}).U
    norms = np.sqrt(abs(sparse.triu(upper, 1)).power(2) @ np.ones(len(rank)))
    ratios = np.divide(upper.diagonal().real, norms, np.full(len(rank), np.inf), where=norms > 0)
    return ratios[rank]
