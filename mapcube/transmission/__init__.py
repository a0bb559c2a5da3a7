"""The Pf/Pv transmission model, after Silal et al. (2019)."""
