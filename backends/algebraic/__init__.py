"""Solves algebraic equations: block by block, and at the start time."""
