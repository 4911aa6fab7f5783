"""Graphs whose edges depend on Boolean conditions, and the search for a singular state."""
