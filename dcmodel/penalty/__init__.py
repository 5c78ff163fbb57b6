"""Nonlinear constraints: an exact penalty, and the steering of its weights."""
