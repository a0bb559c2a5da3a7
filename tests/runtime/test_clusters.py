import logging
import sys
from types import SimpleNamespace

import dask
import pytest
from distributed import Client, LocalCluster, Security

import mapcube
from mapcube.runtime import workers
from mapcube.runtime.cluster import Cluster, connect, dashboard
from mapcube.runtime.tasks import Packer, Task

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


def test_tls_follows_dask_s_own_settings(tmp_path):
    made = Security.temporary()
    (certificate := tmp_path / "certificate.pem").write_text(made.tls_ca_file)
    (key := tmp_path / "key.pem").write_text(made.tls_client_key)
    identity = {"cert": str(certificate), "key": str(key)}
    tls = {"ca-file": str(certificate), "client": identity, "scheduler": identity, "worker": identity}
    settings = {"distributed.comm.require-encryption": True} | {f"distributed.comm.tls.{k}": v for k, v in tls.items()}
    with dask.config.set(settings), connect(workers=1, processes=False) as local:
        address = local.scheduler.address
        assert address.startswith("tls://127.0.0.1")
        with Cluster(scheduler=address).connected() as client:
            assert list(workers.Workers(client).map("", abs, [-1, -2])) == [1, 2]
        without = {"distributed.comm.require-encryption": False, "distributed.comm.timeouts.connect": "1s"}
        without |= {"distributed.comm.tls.client": {"cert": None, "key": None}, "distributed.comm.tls.ca-file": None}
        with dask.config.set(without), pytest.raises(mapcube.InputError, match="TLS"), connect(address):
            pass


def test_a_cluster_that_has_lost_every_worker_is_not_waited_for_for_ever(monkeypatch):
    monkeypatch.setattr(workers, "WAIT_FOR_WORKERS", 0.3)
    options = {"n_workers": 0, "processes": False, "protocol": "tcp://", "silence_logs": logging.CRITICAL}
    with LocalCluster(scheduler_port=0, **options, **LOOPBACK) as empty, Client(empty, set_as_default=False) as client:
        pool = workers.Workers(client)
        with pytest.raises(mapcube.RunFailed, match="had no worker"), pool.supervised():
            list(pool.map("", abs, [1]))


def test_the_dashboard_has_an_address_only_with_its_extra(client, monkeypatch):
    monkeypatch.delitem(sys.modules, "distributed.dashboard.scheduler", raising=False)
    assert dashboard(client) is None
    monkeypatch.setitem(sys.modules, "distributed.dashboard.scheduler", SimpleNamespace())
    assert dashboard(client).startswith("http://127.0.0.1:")


def test_a_worker_that_joins_with_another_library_does_no_task(client, monkeypatch):
    task = Task("abs", Packer((), str).pack(abs), None, None)
    monkeypatch.setattr(task, "_versions", task._versions | {"scipy": "0.1.0"})
    with pytest.raises(mapcube.RunFailed, match=r"joined with scipy .* \(here 0\.1\.0\)"):
        client.submit(task, pure=False).result()
