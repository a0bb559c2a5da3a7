"""Covariates from fine, dated rasters (Battle et al. 2019, section 1.1.1), on the arrays of one block."""
