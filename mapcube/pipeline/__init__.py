"""Wires the readers and the science together: config, stages, cache, cluster and published runs."""
