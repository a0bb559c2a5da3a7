"""Factors of the precision and the curvature of a latent model."""
