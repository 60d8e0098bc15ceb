"""Local, queued and existing Dask clusters. Those started here speak TLS, with keys made for the one run."""

import logging
import os
import socket
import tempfile
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from spdesweep.config.schema import DaskSpec
from spdesweep.errors import SweepError
from spdesweep.execution.job_scripts import LOOPBACK_PORT, JobScripts
from spdesweep.execution.processes import ONE_THREAD, environment_restored, main_module_hidden
from spdesweep.execution.queue import Queue

log = logging.getLogger(__name__)

_PRELOAD = "from spdesweep.execution.processes import prepare_worker\nprepare_worker()"
# These lead only to containers and virtual machines on the same host.
_VIRTUAL_INTERFACES = ("docker", "virbr", "veth", "br-", "cni", "podman")


class Obstacle(NamedTuple):
    """What the tasks are waiting for. Dask does not manage our memory, so a pause for that does not end."""

    awaited: str
    is_memory: bool


@dataclass(frozen=True)
class Connection:
    client: Any
    queue: Queue | None = None

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Report a lost scheduler in plain words, whichever exception the call that meets it raises."""
        from distributed.comm import CommClosedError

        try:
            yield
        except Exception as error:
            is_of_dask = (
                isinstance(error, CancelledError | CommClosedError) or "connect" in str(error).lower()
            )
            if isinstance(error, SweepError) or not (is_of_dask or self.client.status != "running"):
                raise
            raise SweepError(
                "the Dask scheduler has gone, or cancelled the work. Start it again if it is your own, "
                "and run the same command again; finished cells are kept."
            ) from None

    def threads(self) -> int:
        with self.watched():
            return int(sum(self.client.nthreads().values()))

    def tend(self, tasks: int, seconds: float, has_progressed: bool) -> Obstacle | None:
        """Look after the queue's jobs, and return what keeps the workers from the tasks, if anything does."""
        workers = self.client.scheduler_info(-1)["workers"]
        held = self.client.processing()
        if self.queue:
            busy = {str(worker["name"]): bool(held.get(address)) for address, worker in workers.items()}
            self.queue.tend(busy, tasks, seconds, has_progressed)
        if not workers:
            awaited = (
                self.queue.awaited() if self.queue else f"a worker to join {self.client.scheduler.address}"
            )
            return Obstacle(awaited, is_memory=False)
        paused = [address for address, worker in workers.items() if worker["status"] == "paused"]
        if not paused or any(held.get(address) for address in workers if address not in paused):
            return None
        name = workers[paused[0]]["name"]
        limit = (workers[paused[0]]["memory_limit"] or 0) / 1e6
        return Obstacle(
            f"the worker {name}, which has paused near its {limit:,.0f} MB of memory", is_memory=True
        )


def _local(spec: DaskSpec, processes: int, scratch: str) -> Any:
    from distributed import LocalCluster, Security

    return LocalCluster(
        n_workers=processes,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tls://",
        security=Security.temporary(),
        dashboard_address=LOOPBACK_PORT,
        scheduler_kwargs={"dashboard": spec.dashboard},
        local_directory=scratch,
        # Results go to disk at once, so a paused worker would have nothing to spill and never resume.
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env=ONE_THREAD,
        preload=[_PRELOAD],
    )


def reachable_host() -> str:
    """Return a name or address at which other nodes can reach this one.

    Debian and Ubuntu resolve the host's name to a loopback address. An interface's address serves then.
    """
    name = socket.gethostname()
    with suppress(OSError):
        if not ip_address(socket.gethostbyname(name)).is_loopback:
            return name
    states = psutil.net_if_stats()
    for interface, addresses in psutil.net_if_addrs().items():
        if interface in states and states[interface].isup and not interface.startswith(_VIRTUAL_INTERFACES):
            for own in (ip_address(own.address) for own in addresses if own.family == socket.AF_INET):
                if not (own.is_loopback or own.is_link_local):
                    return str(own)
    return name


def _queue(spec: DaskSpec, shared_folder: Path, stack: ExitStack) -> tuple[Any, Queue]:
    from distributed import Scheduler, Security, SpecCluster

    scripts = JobScripts(spec)
    security = Security.temporary()
    options = {
        "dashboard": spec.dashboard,
        "dashboard_address": LOOPBACK_PORT,
        "protocol": "tls://",
        "port": 0,
    }
    options |= scripts.option("scheduler_options") or {}
    if "host" not in options and "interface" not in options:
        interface = scripts.option("interface")
        options |= {"interface": interface} if interface else {"host": reachable_host()}
    if ":" in str(options.get("host", "")).rpartition("]")[2] and not options["port"]:
        del options["port"]
    parent = Path(
        os.path.expandvars(scripts.option("shared_temp_directory") or shared_folder / "keys")
    ).expanduser()
    parent.mkdir(mode=0o700, exist_ok=True)
    folder = Path(
        stack.enter_context(tempfile.TemporaryDirectory(dir=parent.absolute(), ignore_cleanup_errors=True))
    )
    for part in ("ca_file", "cert", "key"):
        (folder / part.replace("_", "-")).write_text(security.get_tls_config_for_role("worker")[part])
    try:
        scheduler = {"cls": Scheduler, "options": options | {"security": security}}
        cluster = stack.enter_context(
            SpecCluster(scheduler=scheduler, security=security, silence_logs=logging.CRITICAL)
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise SweepError(f"dask.options.scheduler_options: the scheduler did not start. {error}") from None
    address = options.get("contact_address") or cluster.scheduler_address
    return cluster, stack.enter_context(closing(Queue(scripts, str(address), folder)))


def expected_workers(spec: DaskSpec, processes: int) -> int:
    return processes if spec.cluster == "local" else spec.max_jobs * int(spec.options.get("cores", 1))


@contextmanager
def connect(spec: DaskSpec, processes: int, shared_folder: Path) -> Iterator[Connection]:
    """Connect to the workers. Keys for queued jobs pass through a private folder inside `shared_folder`."""
    import dask
    from distributed import Client

    settings: dict[str, Any] = {"distributed.worker.profile.enabled": False}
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
        stack.enter_context(environment_restored())
        cluster = queue = None
        if spec.is_local:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="dask-", dir=shared_folder))
            cluster = stack.enter_context(_local(spec, processes, scratch))
        elif not spec.address:
            cluster, queue = _queue(spec, shared_folder, stack)
        try:
            client = stack.enter_context(Client(cluster or spec.address, set_as_default=False))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            fix = "Start the scheduler, or check the address and Dask's TLS settings."
            raise SweepError(f'dask.address: cannot join "{spec.address}" ({error}). {fix}') from None
        if spec.dashboard:
            log.info(f"Dask's dashboard: {client.dashboard_link}")
        yield Connection(client, queue)
