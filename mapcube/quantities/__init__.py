"""What all layers agree on: the cubes' variables, the columns of reports, frames by unit and year, and their order."""
