"""Disaggregation regression: pixel incidence from case counts by polygon (Battle et al. 2019)."""
