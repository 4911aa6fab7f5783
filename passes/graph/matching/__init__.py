"""Matchings of a bipartite graph, and the orderings that follow from them."""
