"""Text to IR: the grammar, the parser and instantiation."""
