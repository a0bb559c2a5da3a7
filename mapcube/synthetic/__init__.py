"""Seeded synthetic worlds with known truth, for the demo, the tests and the benchmarks."""

from mapcube.synthetic.files import write_inputs
from mapcube.synthetic.world import SIZES, World

__all__ = ["SIZES", "World", "write_inputs"]
