"""IR to IR, a file or subpackage for each pass."""
