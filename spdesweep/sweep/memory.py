"""Refusing a sweep that this machine's memory or disk cannot hold, before any of it is asked for."""

import resource
import shutil
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from spdesweep.errors import SweepError
from spdesweep.files import files_under
from spdesweep.sweep.cost import disk_bytes, population_bytes
from spdesweep.sweep.sweep import Sweep

_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
# What one process needs at its peak: for its libraries, for a cell, and for a value of the time axis.
_LIBRARY_BYTES = 500_000_000
BYTES_A_CELL = 3000
_BYTES_A_TIME = 32
# A value of U and one of Y, and the copies of a value's sums while they are folded.
_BYTES_A_SAVED_VALUE = 16
_BYTES_A_FIELD_VALUE = 110
_BYTES_A_LAST_VALUE = 40
# Libraries and threads reserve this many addresses that they never touch.
_RESERVED_BYTES = 1_100_000_000
# Below this, a run starts on any disk. If that fills, the run says so and loses nothing.
_SMALL_RESULT_BYTES = 100_000_000


class Need(NamedTuple):
    size: float
    cause: str
    fix: str


def _shared_limit() -> int:
    """Return the bytes that all processes may use together: the machine's or a container's."""
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(min(limits))


def memory_limit() -> int:
    """Return the bytes that one process may fill, also under `ulimit`."""
    limits = [_shared_limit()]
    for kind, reserved in ((resource.RLIMIT_AS, _RESERVED_BYTES), (resource.RLIMIT_DATA, 0)):
        if (limit := resource.getrlimit(kind)[0]) > 0:
            limits.append(max(limit - reserved, limit // 2))
    return min(limits)


def _needs_of_a_run(sweep: Sweep) -> list[Need]:
    needs = [
        Need(population_bytes(sweep), f"the pairs on {sweep.most_nodes:,} nodes", "Use a larger dx"),
        Need(
            _BYTES_A_SAVED_VALUE * sweep.saved_values,
            f"{sweep.spec.save_paths} saved pairs with {sweep.spec.samples:,} samples",
            "Lower save_paths or samples",
        ),
    ]
    if sweep.spec.field_statistics:
        cause = f"field statistics with {sweep.spec.samples:,} samples"
        needs.append(Need(_BYTES_A_FIELD_VALUE * sweep.field_values, cause, "Lower samples"))
    if count := len(sweep.spec.observables or ()):
        cause = f"the observables' last values on {sweep.spec.paths:,} paths"
        needs.append(Need(_BYTES_A_LAST_VALUE * count * sweep.spec.paths, cause, "Lower paths"))
    return needs


def shortage_of_memory(sweep: Sweep) -> str:
    """Say why the sweep does not fit into this machine's memory, or nothing if it does."""
    steps = sweep.dts.size if sweep.tied_steps else len(sweep.dts)
    samples = sweep.spec.samples
    of_times = f"{steps:,} values of dt with {samples:,} samples each"
    needs = [
        Need(sweep.size * BYTES_A_CELL, f"{sweep.size:,} cells", "Split the sweep"),
        Need(steps * samples * _BYTES_A_TIME, of_times, "Lower samples, split the sweep"),
        *_needs_of_a_run(sweep),
    ]
    needed = _LIBRARY_BYTES + sum(need.size for need in needs)
    if needed <= (limit := memory_limit()):
        return ""
    return (
        f"{max(needs).cause} need about {needed / 1e9:,.1f} GB of memory, and a process here may fill "
        f"{limit / 1e9:,.1f} GB. {max(needs).fix}, or use a larger machine."
    )


def workers_that_fit(sweep: Sweep, cores: int) -> int:
    """Return how many local workers have room beside the process that gathers their results."""
    each = _LIBRARY_BYTES / 2 + sum(need.size for need in _needs_of_a_run(sweep))
    return max(1, min(cores, int(_shared_limit() / each) - 1))


def shortage_of_disk(sweep: Sweep, folder: Path) -> str:
    """Say why the results do not fit into this folder, or nothing if they do."""
    if (needed := disk_bytes(sweep)) < _SMALL_RESULT_BYTES:
        return ""
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    if needed <= free or needed <= free + sum((folder / name).stat().st_size for name in files_under(folder)):
        return ""
    return (
        f"the results need about {needed / 1e9:,.1f} GB, and {folder} has {free / 1e9:,.1f} GB free. Lower "
        "samples or save_paths, free some space, or put the results elsewhere with --directory."
    )


def refuse_if_too_large(sweep: Sweep, folder: Path) -> None:
    if shortage := shortage_of_memory(sweep) or shortage_of_disk(sweep, folder.absolute()):
        raise SweepError(f"{sweep.name}: {shortage}")
