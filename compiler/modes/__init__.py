"""The driver above the solve loop: whole-number decisions, and switches that the state decides."""
