"""Run a config on workers that SLURM starts. Needs the `slurm` extra.

    python jobs/slurm.py CONFIG --interface ib0 --jobs 10 --queue normal

The scheduler runs where this script does, and listens on the interface that you name, which the compute nodes must
reach. Its connections use TLS if Dask's settings require encryption. Further SLURM options, such as the account, go in
dask-jobqueue's own settings.
"""

import argparse
import signal
import subprocess
import sys
import time

from dask_jobqueue import SLURMCluster
from distributed import Client, Status

import mapcube


def wait_for_a_worker(cluster: SLURMCluster, client: Client, jobs: int) -> None:
    """For as long as the queue takes. Dask alone would also wait for jobs that SLURM refused, or that have ended."""
    cluster.scale(jobs=jobs)
    while len(cluster.workers) < jobs:  # until sbatch has answered for each
        time.sleep(0.2)
    for refused in (job for job in cluster.workers.values() if not job.job_id):
        refused.status = Status.failed  # or the cluster could not close
    if not (ids := ",".join(job.job_id for job in cluster.workers.values() if job.job_id)):
        raise mapcube.InputError("SLURM refused the jobs, as it says above. Check --queue, --cores and --memory.")
    while not client.nthreads():
        time.sleep(2)
        queued = subprocess.run(["squeue", "--noheader", "--jobs", ids], capture_output=True, text=True)
        if not queued.stdout.strip() and (not queued.returncode or "Invalid job id" in queued.stderr):
            raise mapcube.RunFailed(f"SLURM's jobs {ids} ended before any worker started. See slurm-*.out here.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config")
    parser.add_argument("--interface", required=True, help="the cluster's internal network, such as ib0")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="for each job; each core gets a worker")
    parser.add_argument("--memory", default="32GiB", help="for each job; see `mapcube run --dry-run`")
    parser.add_argument("--walltime", default="02:00:00")
    parser.add_argument("--queue")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the jobs are cancelled
    with (
        SLURMCluster(
            interface=options.interface,
            cores=options.cores,
            processes=options.cores,
            memory=options.memory,
            walltime=options.walltime,
            queue=options.queue,
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
        ) as cluster,
        Client(cluster) as client,
    ):
        try:
            wait_for_a_worker(cluster, client, options.jobs)  # the others join as they start
            print(mapcube.run(options.config, client).path)
        except (mapcube.InputError, mapcube.RunFailed) as error:
            print(error, file=sys.stderr)
            return 2 if isinstance(error, mapcube.InputError) else 1
        except KeyboardInterrupt:
            print("Interrupted. Finished stages are kept.", file=sys.stderr)
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
