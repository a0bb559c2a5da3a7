"""Parasite-rate surveys, and the curves between prevalence and incidence."""
