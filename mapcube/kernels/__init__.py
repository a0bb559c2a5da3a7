"""Maths on one chunk of pixels, written once for NumPy and CuPy."""
