"""A controller as C, and as an FMI unit around that C."""
