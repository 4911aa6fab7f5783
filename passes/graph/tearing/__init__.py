"""Heuristic and exact tearing of a sparsity pattern."""
