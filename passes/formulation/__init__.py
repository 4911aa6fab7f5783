"""Restates a model as the problem that a backend takes: an NLP, a file or a steady state."""
