"""The solver's only door to the tape and its branch model."""
