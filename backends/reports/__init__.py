"""Results and structure as pictures and as a page."""
