"""Seeded synthetic worlds with known truth, for the demo, the notebooks, the tests and the benchmarks."""

from mapcube.synthetic.files import write_inputs
from mapcube.synthetic.world import EXAMPLES, SIZES, World

__all__ = ["EXAMPLES", "SIZES", "World", "write_inputs"]
