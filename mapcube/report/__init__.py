"""Maps, plots, the HTML report and exports of a published run."""
