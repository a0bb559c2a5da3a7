"""Folds of held-out data, and scores of their predictions."""
