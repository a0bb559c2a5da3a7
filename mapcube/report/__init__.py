"""Maps, plots and the HTML report of a published run."""
