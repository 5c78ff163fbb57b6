"""One local solve, or one check."""
