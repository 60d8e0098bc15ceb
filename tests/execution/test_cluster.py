import os
import signal
import socket
import subprocess
import sys
import threading
import time

import psutil
import pytest
from distributed import Client, LocalCluster, Security

import spdesweep
from harness.sweeps import MEDIUM, SMALL, assert_same_numbers, computed, simulated
from spdesweep.cli import main
from spdesweep.config.schema import DaskSpec
from spdesweep.execution import dispatch, worker
from spdesweep.execution.cluster import connect
from spdesweep.execution.workers import Workers
from spdesweep.store.folder import Folder
from spdesweep.sweep.loading import load_sweep

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def test_a_local_cluster_is_on_loopback_turns_strangers_away_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.delenv("MKL_NUM_THREADS")
    environment = dict(os.environ)
    with connect(DaskSpec.model_validate({}), 1, tmp_path) as connection:
        client = connection.client
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = [c for p in processes for c in p.net_connections() if c.status == "LISTEN"]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        assert [path.stat().st_mode & 0o077 for path in tmp_path.iterdir()] == [0]
        address = client.scheduler.address
        for target, security in ((address, Security.temporary()), (address.replace("tls:", "tcp:"), None)):
            with pytest.raises(OSError):
                Client(target, security=security, timeout=1, set_as_default=False)
        assert client.submit(abs, -1).result() == 1
    assert not list(tmp_path.iterdir()) and dict(os.environ) == environment


@pytest.mark.slow
def test_joining_a_scheduler_whose_workers_have_threads(tmp_path):
    mapping = SMALL | {"sigma": [1, 2, 3], "paths": 3000, "steps": 300}
    sweep, folder = load_sweep(mapping), Folder(tmp_path / "small")
    with LocalCluster(n_workers=1, threads_per_worker=3, **LOOPBACK) as cluster:
        with Workers(1, DaskSpec.model_validate({"address": cluster.scheduler_address})) as workers:
            simulated(sweep, folder, workers)
            assert (
                workers.connection.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 1
            )
        assert cluster.scheduler.status.name == "running"
    assert_same_numbers(computed(mapping, tmp_path), computed(mapping, tmp_path / "here"))


@pytest.mark.slow
def test_a_task_that_kills_its_worker_is_marked_and_retried(tmp_path, capsys):
    def booby_trap():
        compute = worker._compute

        def deadly(context, sweep, work, tell):
            if sweep.cell(*work.ref).theta == 0.5:
                os.kill(os.getpid(), signal.SIGKILL)
            return compute(context, sweep, work, tell)

        worker._compute = deadly

    sweep = SMALL | {"dt": 1e-3, "scheme": "theta_imex"}
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 0}, **LOOPBACK
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        client.register_worker_callbacks(booby_trap)
        with pytest.raises(
            spdesweep.SweepError, match=r"(?s)1 cells ended in error.*kept killing the worker"
        ):
            spdesweep.run(sweep, tmp_path, client=client)
    first = spdesweep.open_sweep(tmp_path / "small").load()
    assert first.verdict.values.ravel().tolist() == ["contractive", "error", "contractive"]
    main(["status", str(tmp_path)])
    assert "1 in error: its task kept killing" in capsys.readouterr().out
    second = computed(sweep, tmp_path)
    assert (second.verdict == "contractive").all() and (second.error == "").all()
    assert second.cpu_seconds.sel(theta=[0, 1]).equals(first.cpu_seconds.sel(theta=[0, 1]))


def test_a_scheduler_that_vanishes_gives_an_error_and_the_run_resumes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    options = ["--host", "127.0.0.1", "--port", port, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = subprocess.Popen([sys.executable, "-m", "distributed.cli.dask_scheduler", *options])
    sweep, folder = load_sweep(SMALL), Folder(tmp_path / "small")

    def kill_once_it_holds_tasks():
        with Client(f"127.0.0.1:{port}", set_as_default=False) as client:
            while not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
                time.sleep(0.1)
        scheduler.kill()

    try:
        threading.Thread(target=kill_once_it_holds_tasks, daemon=True).start()
        with (
            pytest.raises(spdesweep.SweepError, match=r"scheduler has gone.*same command"),
            Workers(1, DaskSpec.model_validate({"address": f"tcp://127.0.0.1:{port}"})) as workers,
        ):
            simulated(sweep, folder, workers)
    finally:
        scheduler.kill()
        scheduler.wait()
    assert (computed(SMALL, tmp_path).status > 0).all()


def test_a_worker_that_pauses_for_memory_ends_the_run_with_the_cause(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(dispatch, "PAUSE_SECONDS", 1)
    cluster = LocalCluster(n_workers=1, processes=False, protocol="tcp://", memory_limit="10MB", **LOOPBACK)
    with cluster, Client(cluster, set_as_default=False) as client, caplog.at_level("INFO"):
        while {worker["status"] for worker in client.scheduler_info()["workers"].values()} != {"paused"}:
            time.sleep(0.05)
        with pytest.raises(spdesweep.SweepError, match="has paused near its 10 MB of memory"):
            computed(SMALL, tmp_path, client)
    assert "waiting for the worker" in caplog.text


@pytest.mark.slow
def test_workers_that_every_run_kills_are_not_tried_on_each(tmp_path):
    def booby_trap():
        worker._compute = lambda *_: (tmp_path / str(os.getpid())).touch() or os._exit(1)

    sweep, folder = load_sweep(MEDIUM), Folder(tmp_path / "results/small")
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 0}, **LOOPBACK
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        client.register_worker_callbacks(booby_trap)
        simulated(sweep, folder, Workers(client=client))
    reasons = spdesweep.open_sweep(folder.path).error.values.ravel()
    assert sum("even the cheapest runs" in reason for reason in reasons) == sweep.size - 3
    assert len(list(tmp_path.glob("[0-9]*"))) <= 6
