"""Malaria maps and burden estimates, with uncertainty."""
