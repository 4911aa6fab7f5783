"""Integrates a DAE over time."""
