"""Estimates how far a solution is from that of the continuous problem, and refines its mesh."""
