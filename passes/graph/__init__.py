"""Graph algorithms on plain integers. Nothing here imports the IR."""
