"""A graph compiled once into values, subgradients and branch models."""
