"""Expressions to IR: arrays are expanded, functions inlined and constants folded."""
