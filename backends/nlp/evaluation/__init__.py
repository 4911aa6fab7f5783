"""Evaluates an NLP and its derivatives, from the expressions of single points."""
