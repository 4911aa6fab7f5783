"""What the backends share: the IR as CasADi expressions, and as values over time."""
