"""What a `call` node evaluates: routines, their loops, and external C."""
