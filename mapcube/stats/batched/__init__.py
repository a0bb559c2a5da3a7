"""Fits and members of large latent models, from solves with many right-hand sides at once."""
