"""The three ways to Dask workers. Every cluster started here speaks TLS, with keys made for the one run."""

import logging
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from spdesweep.config.schema import DaskSpec
from spdesweep.errors import SweepError
from spdesweep.processes import ONE_THREAD, main_module_hidden

log = logging.getLogger(__name__)

# Dask opens an HTTP port even without a dashboard, and by default on every interface.
_LOOPBACK_PORT = "127.0.0.1:0"
_PRELOAD = "from spdesweep.processes import collect_garbage_seldom\ncollect_garbage_seldom()"
_JOBQUEUE_CLASSES = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "htcondor": "HTCondor"}


def _local(spec: DaskSpec, processes: int, scratch: str) -> Any:
    from distributed import LocalCluster, Security

    return LocalCluster(
        n_workers=processes,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tls://",
        security=Security.temporary(),
        dashboard_address=_LOOPBACK_PORT,
        scheduler_kwargs={"dashboard": spec.dashboard},
        local_directory=scratch,
        # Results go to disk at once, so a paused worker would have nothing to spill and never resume.
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env=ONE_THREAD,
        preload=[_PRELOAD],
    )


def _jobqueue(spec: DaskSpec, keys: Path) -> Any:
    from distributed import Security, Status

    try:
        import dask_jobqueue
    except ImportError:
        raise SweepError(
            f'dask.cluster: "{spec.cluster}" needs dask-jobqueue. Install the extra "jobqueue".'
        ) from None
    options = dict(spec.options)
    scheduler = {"dashboard": spec.dashboard, "dashboard_address": _LOOPBACK_PORT} | options.pop(
        "scheduler_options", {}
    )
    if "interface" not in options | scheduler:
        scheduler.setdefault("host", socket.gethostname())
    if "cores" in options:
        options.setdefault("processes", options["cores"])
    options["worker_extra_args"] = [
        "--no-dashboard",
        "--dashboard-address",
        _LOOPBACK_PORT,
        *options.get("worker_extra_args", []),
    ]
    options["job_script_prologue"] = [
        *options.get("job_script_prologue", []),
        *(f"export {k}=1" for k in ONE_THREAD),
    ]
    # dask-jobqueue removes its files here when the process ends.
    keys.mkdir(mode=0o700, exist_ok=True)
    options.setdefault("shared_temp_directory", str(keys))
    try:
        kind = getattr(dask_jobqueue, _JOBQUEUE_CLASSES[spec.cluster] + "Cluster")
        cluster = kind(
            security=Security.temporary(), protocol="tls://", scheduler_options=scheduler, **options
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise SweepError(f"dask.options: dask-jobqueue refuses them: {error}") from None
    try:
        # scale() and adapt() would swallow a refused submission, and the run would wait for ever.
        cluster.worker_spec.update(cluster.new_worker_spec())
        cluster.sync(cluster._correct_state)
    except (OSError, RuntimeError) as error:
        while cluster.workers:
            cluster.workers.popitem()[1].status = Status.failed
        cluster.close()
        raise SweepError(
            f"dask.cluster: {spec.cluster} did not take a job. Check dask.options. {error}"
        ) from None
    log.info(f"A job is in {spec.cluster}'s queue. If it ends and no cell is done, read its log.")
    cluster.adapt(minimum_jobs=1, maximum_jobs=spec.max_jobs, wait_count=10)
    return cluster


def expected_workers(spec: DaskSpec, processes: int) -> int:
    return processes if spec.cluster == "local" else spec.max_jobs * int(spec.options.get("cores", 1))


@contextmanager
def connect(spec: DaskSpec, processes: int, shared_folder: Path) -> Iterator[Any]:
    """A client. Keys for queued jobs pass through a private folder inside `shared_folder`."""
    import dask
    from distributed import Client

    settings: dict[str, Any] = {"distributed.worker.profile.enabled": False}
    # Until it has timed a task, adaptive scaling takes it for half a second and asks for too few jobs.
    settings["distributed.scheduler.unknown-task-duration"] = "10s"
    if not spec.dashboard:
        # Watching itself 50 times a second costs each process several per cent of a core.
        settings |= {
            "distributed.admin.tick.interval": "1s",
            "distributed.admin.system-monitor.interval": "5s",
        }
        settings |= {"distributed.scheduler.http.routes": [], "distributed.worker.http.routes": []}
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        stack.enter_context(main_module_hidden())
        cluster = None
        if spec.is_local:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="dask-", dir=shared_folder))
            cluster = stack.enter_context(_local(spec, processes, scratch))
        elif not spec.address:
            cluster = stack.enter_context(_jobqueue(spec, shared_folder / "keys"))
        try:
            client = stack.enter_context(Client(cluster or spec.address, set_as_default=False))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            fix = "Start the scheduler, or check the address and Dask's TLS settings."
            raise SweepError(f'dask.address: cannot join "{spec.address}" ({error}). {fix}') from None
        if spec.dashboard:
            log.info(f"Dask's dashboard: {client.dashboard_link}")
        yield client
