"""The user's tables, matched with a model: guesses, recorded inputs and measurements."""
