"""Models and problems as files that other tools read."""
