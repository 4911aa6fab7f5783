"""The instance tree to a flat model: its variables, equations and connections."""
