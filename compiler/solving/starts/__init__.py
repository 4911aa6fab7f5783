"""Starting points: the search for a first optimum, for a feasible point, and for cheaper optima."""
