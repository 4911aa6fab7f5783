"""Whole-number decisions on a mesh: their rules as a graph, HiGHS, rounding and branching."""
