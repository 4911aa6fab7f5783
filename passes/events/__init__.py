"""Separates what happens at events from the continuous equations."""
