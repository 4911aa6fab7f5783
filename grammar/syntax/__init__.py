"""Text to a syntax tree: the Lark grammar, the lexer and the parser."""
