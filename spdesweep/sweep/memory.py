"""Refusing a sweep that this machine's memory cannot hold, before any of it is asked for."""

import resource
from contextlib import suppress
from pathlib import Path

import psutil

from spdesweep.errors import SweepError
from spdesweep.sweep.sweep import Sweep

_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
# What one process needs at its peak: for its libraries, for a cell, and for a value of the time axis.
_LIBRARY_BYTES, BYTES_A_CELL, _BYTES_A_TIME = 500_000_000, 3000, 32


def memory_limit() -> int:
    """Return the bytes that a process may use: the machine's, a container's or those of `ulimit`."""
    limits = [psutil.virtual_memory().total]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(min(limit for limit in limits if limit > 0))


def shortage_of_memory(sweep: Sweep) -> str:
    """Say why the sweep's tables do not fit into this machine's memory, or nothing if they do."""
    steps, samples = sweep.dts.size if sweep.tied_steps else len(sweep.dts), sweep.spec.samples
    of_cells, of_times = sweep.size * BYTES_A_CELL, steps * samples * _BYTES_A_TIME
    if (needed := _LIBRARY_BYTES + of_cells + of_times) <= (limit := memory_limit()):
        return ""
    cause, fix = f"{sweep.size:,} cells", "Split the sweep"
    if of_times > of_cells:
        cause, fix = f"{steps:,} values of dt with {samples:,} samples each", "Lower samples, split the sweep"
    return (
        f"{cause} need about {needed / 1e9:,.1f} GB of memory, and a process here may use "
        f"{limit / 1e9:,.1f} GB. {fix}, or use a larger machine."
    )


def refuse_if_too_large(sweep: Sweep) -> None:
    if shortage := shortage_of_memory(sweep):
        raise SweepError(f"{sweep.name}: {shortage}")
