"""Models with known global optima. `MODELS` has a function for each, which returns a `Case`."""

from . import few_kinks, many_rows, whole_numbers
from .stated import MODELS

MANY_ROWS, FEW_KINKS, WHOLE = (
    [name for name, make in MODELS.items() if make.__module__ == module.__name__]
    for module in (many_rows, few_kinks, whole_numbers)
)

__all__ = ["FEW_KINKS", "MANY_ROWS", "MODELS", "WHOLE"]
