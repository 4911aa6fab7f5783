"""Divides the horizon into elements, with an end wherever the problem switches in time."""
