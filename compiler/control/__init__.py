"""The model predictive controller of a compiled problem."""
