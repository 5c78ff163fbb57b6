"""The default method, which adds to the paper what only the expression can tell."""
