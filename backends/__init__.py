"""IR to numbers and files."""
