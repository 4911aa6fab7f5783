"""A linear solver for the KKT matrices of collocation, and the hook that puts it under IPOPT."""
