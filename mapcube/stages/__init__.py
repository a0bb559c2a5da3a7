"""A package for each subject, with its config section, its inputs, its tasks and its tables.

The modules here are what they share. `stage` says what a stage is.
"""
