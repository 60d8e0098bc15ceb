"""Starting Python processes from scripts and notebooks that were not written for it."""

import gc
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "GOTO_NUM_THREADS"), "1"
)


def available_cores() -> int:
    """Return within the CPU affinity and a container's quota."""
    from dask.system import cpu_count

    return int(cpu_count())


def collect_garbage_seldom() -> None:
    """Make garbage collection rare in our own processes, where it would take a fifth of the start."""
    gc.set_threshold(100_000)


def prepare_worker() -> None:
    """Set up a local worker, which shares the user's terminal. An overflow, say, is told in the results."""
    collect_garbage_seldom()
    warnings.showwarning = lambda *_: None


@contextmanager
def main_module_hidden() -> Iterator[None]:
    """Hide the user's script from spawned processes, which would rerun it and start the sweep again."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


@contextmanager
def environment_restored() -> Iterator[None]:
    """Undo what starting Dask's workers sets in this process's environment, which may be a user's."""
    import dask

    names = {*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED", *ONE_THREAD}
    names.add("__DASK_PARENT_PID")
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
