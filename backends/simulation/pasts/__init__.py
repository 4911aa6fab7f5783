"""What a simulation remembers: delayed signals, and the contents of pipes."""
