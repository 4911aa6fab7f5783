"""Collocation: the NLP with its derivatives and scales, and IPOPT."""
