"""Runs expressions and calls in machine code, and only the branches that are taken."""
