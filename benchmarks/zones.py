"""`python -m benchmarks.zones CONFIG CACHE` reads a config's inputs and lays its boundaries on the grid."""

import sys
import time
from pathlib import Path

from mapcube.runtime.cache import Cache
from mapcube.runtime.threads import Threads
from mapcube.runtime.workers import Workers
from mapcube.workflow.config_file import load_config
from mapcube.workflow.sequence import StageSequence

if __name__ == "__main__":
    start, sequence = time.process_time(), StageSequence(load_config(sys.argv[1]))
    sequence.reading.cache = cache = Cache(Path(sys.argv[2]))
    sequence.read()
    sequence.reading.problems.raise_any()
    sequence.stages = [stage for stage in sequence.stages if stage.name == "zones"]
    with Threads() as client:
        sequence.run(sequence.context(cache, Workers(client)))
    print(f"{time.process_time() - start:.1f} CPU s after imports")
