"""Finds all well-separated solutions of a bounded system of equations."""
