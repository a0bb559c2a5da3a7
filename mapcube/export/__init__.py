"""A published run in the formats that QGIS and Excel open."""

from mapcube.export.formats import export

__all__ = ["export"]
