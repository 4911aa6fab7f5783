"""Collocation: the mesh, the NLP with its derivatives and scales, and IPOPT."""
