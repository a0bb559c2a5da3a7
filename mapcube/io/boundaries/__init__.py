"""The one way in for boundaries: files of polygons in, a row for each admin unit out."""

from mapcube.geo.polygons import tidy_polygons
from mapcube.io.boundaries.reader import (
    BoundarySource,
    Opened,
    attribute_text,
    is_boundary_file,
    read_attributes,
    read_boundaries,
)

__all__ = [
    "BoundarySource",
    "Opened",
    "attribute_text",
    "is_boundary_file",
    "read_attributes",
    "read_boundaries",
    "tidy_polygons",
]
