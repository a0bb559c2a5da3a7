"""A stored run: its format, its history, and the questions that it answers."""
