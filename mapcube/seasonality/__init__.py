"""Seasonality of transmission, after Nguyen et al. (2019)."""
