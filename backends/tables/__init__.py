"""Reads and writes tables of numbers: CSV, Dymola results and Matrix Market."""
