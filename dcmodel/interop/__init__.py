"""Bridges that let SciPy and CVXPY code use our solver."""
