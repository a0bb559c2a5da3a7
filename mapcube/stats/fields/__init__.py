"""Spatial fields: their mesh, the detail that it cannot resolve, and their change over time."""
