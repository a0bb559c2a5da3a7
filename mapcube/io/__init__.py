"""Readers of tables, rasters and boundaries, and the stores that runs write."""
