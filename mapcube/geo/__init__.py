"""The grid, the admin hierarchy and the share of each pixel that a unit covers."""
