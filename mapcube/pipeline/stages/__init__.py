"""The stages of a run, in the order that `pipeline.runner` lists them."""
