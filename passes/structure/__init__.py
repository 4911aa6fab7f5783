"""Which equation determines which variable: blocks, initial conditions and partitions."""
