"""The solve loop, and what it can do about a run that falls short."""
