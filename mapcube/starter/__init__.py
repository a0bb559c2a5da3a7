"""Guess a config from a folder of files."""
