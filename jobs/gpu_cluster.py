"""Run a config on every GPU of this machine: python jobs/gpu_cluster.py CONFIG

Needs the `gpu` extra and dask-cuda. This example has not been run on a GPU.
"""

import sys

from dask_cuda import LocalCUDACluster
from distributed import Client

import mapcube

if __name__ == "__main__":
    with (
        LocalCUDACluster(host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        print(mapcube.run(sys.argv[1], client, device="gpu"))
