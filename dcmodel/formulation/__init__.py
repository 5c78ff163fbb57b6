"""The problem as data: objective, constraints, options and starts."""
