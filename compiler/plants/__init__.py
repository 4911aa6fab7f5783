"""A model in a loop: as a plant, under an estimator, linearized, and with all of them closed."""
