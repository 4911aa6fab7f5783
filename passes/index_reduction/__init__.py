"""Pantelides' algorithm and the choice of states by dummy derivatives."""
