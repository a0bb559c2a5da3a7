"""Population by year from census rasters and official totals (Battle et al. 2019, section 1.1.2)."""
