"""Tearing and sparsity-preserving elimination of algebraic variables."""
