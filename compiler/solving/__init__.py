"""The insides of `Solver`: guess, build, run, assess, and remedy what falls short."""
