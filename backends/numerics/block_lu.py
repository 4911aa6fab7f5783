"""SuperLU, as it suits the matrices of many small blocks."""

from typing import Any

from scipy.sparse import csc_array
from scipy.sparse.linalg import splu


def block_lu(matrix: csc_array) -> Any:
    """Wide panels and relaxed supernodes, which are the default, only cost time here."""
    return splu(matrix, panel_size=1, relax=1)
