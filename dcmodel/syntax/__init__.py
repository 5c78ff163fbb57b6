"""What Python, NumPy and SymPy see of an expression."""
