"""Programs for those who change mapcube."""
