"""Restatements for closed loops: states that are given, limits that give way, and past signals."""
