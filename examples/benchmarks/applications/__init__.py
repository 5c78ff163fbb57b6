"""Nineteen models at practitioners' sizes, each with the method that its user would run instead.

All are minimisations, and all are deterministic.
"""

from applications import engineering, geometry, learning, portfolios
from applications.common import MODELS

__all__ = ["MODELS", "engineering", "geometry", "learning", "portfolios"]
