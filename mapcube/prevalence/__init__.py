"""Parasite-rate surveys: standardisation, conversions, machine learning and geostatistics (Battle et al. 2019)."""
