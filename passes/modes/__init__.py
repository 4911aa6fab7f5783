"""Problems with modes, which a state or a whole number chooses, restated as smooth ones."""
