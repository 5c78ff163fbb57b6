"""The functions of the language, each defined once. Importing the folder fills `ATOMS`."""

from dcmodel.atoms import (
    arithmetic,
    conditions,
    elementwise,
    kinks,
    matrices,
    order,
    reductions,
    special,
    stability,
)

__all__ = [
    "arithmetic",
    "conditions",
    "elementwise",
    "kinks",
    "matrices",
    "order",
    "reductions",
    "special",
    "stability",
]
