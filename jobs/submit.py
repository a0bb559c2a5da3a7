"""Run a config on a Dask scheduler that is already there: python jobs/submit.py CONFIG SCHEDULER_FILE

The file is the one that `dask scheduler --scheduler-file` writes. With an address, use `mapcube run --scheduler`.
"""

import sys

from distributed import Client

import mapcube

if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    with Client(scheduler_file=sys.argv[2]) as client:
        try:
            print(mapcube.run(sys.argv[1], client).path)
        except (mapcube.InputError, mapcube.RunFailed) as error:
            print(error, file=sys.stderr)
            sys.exit(2 if isinstance(error, mapcube.InputError) else 1)
