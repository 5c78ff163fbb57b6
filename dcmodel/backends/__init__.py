"""Quadratic programs through CVXPY and Clarabel: scale, solve, check, polish."""
