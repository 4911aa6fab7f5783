"""Bounds of variables, and what interval arithmetic proves from them."""
