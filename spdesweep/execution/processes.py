"""Starting Python processes from scripts and notebooks that were not written for it."""

import gc
import sys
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
