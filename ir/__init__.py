"""The intermediate representation: expressions, the flat model and diagnostics."""
