"""The bundle and the DC model as users see them: immutable, and in their own units."""

from dcmodel.inspection.bundle import Bundle, snapshot
from dcmodel.inspection.model import DCModel

__all__ = ["Bundle", "DCModel", "snapshot"]
