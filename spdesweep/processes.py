"""Starting Python processes from scripts and notebooks that were not written for it."""

import gc
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "GOTO_NUM_THREADS"), "1"
)


def available_cores() -> int:
    """Within the CPU affinity and a container's quota."""
    from dask.system import cpu_count

    return int(cpu_count())


def collect_garbage_seldom() -> None:
    """For our own processes, which would spend a fifth of their start tracing imported modules."""
    gc.set_threshold(100_000)


@contextmanager
def main_module_hidden() -> Iterator[None]:
    """A spawned process reruns its parent's script if it finds one, and would start the sweep again."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


def _call(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    with threadpool_limits(1):
        return function(*arguments)


def _start_helper() -> None:
    def exit_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    collect_garbage_seldom()
    threading.Thread(target=exit_with_parent, daemon=True).start()


@contextmanager
def calling(function: Callable[..., Any], calls: Sequence[Sequence[Any]], processes: int) -> Iterator[Any]:
    """Yields an iterator over `function(*arguments)` for each of `calls`, on which helpers start at once.

    Each has one BLAS thread, so that no digit depends on the cores.
    """
    if min(processes, len(calls)) <= 1:
        yield (_call(function, arguments) for arguments in calls)
        return
    pool = ProcessPoolExecutor(
        min(processes, len(calls)), multiprocessing.get_context("spawn"), _start_helper
    )
    try:
        with main_module_hidden():
            results = pool.map(_call, [function] * len(calls), calls)
        yield results
    finally:
        pool.shutdown(cancel_futures=True)


def call_each(function: Callable[..., Any], calls: Sequence[Sequence[Any]], processes: int) -> list[Any]:
    with calling(function, calls, processes) as results:
        return list(results)
