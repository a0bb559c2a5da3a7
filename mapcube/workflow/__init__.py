"""The whole config, the list of stages, and a run from its lock to its publication."""
