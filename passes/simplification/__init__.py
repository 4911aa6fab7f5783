"""Removes what needs no solving: aliases, static and discrete variables, known parameters."""
