"""Inner loops that are written in Python and run as machine code, with no C compiler."""
