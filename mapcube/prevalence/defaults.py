"""Published constants, each with its source in defaults.toml."""

import tomllib
from importlib.resources import files

DEFAULTS = tomllib.loads(files("mapcube.prevalence").joinpath("defaults.toml").read_text(encoding="utf-8"))
