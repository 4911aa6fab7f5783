"""The numerics of closed loops: the steps of a controller and of an estimator."""
