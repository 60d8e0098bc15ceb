"""Starting Python processes from scripts and notebooks that were not written for it."""

import gc
import importlib
import math
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from spdesweep.errors import SweepError

# The work that pays for one more helper.
_SECONDS_A_FORK, _SECONDS_A_START = 2.0, 6.0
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


def _start_helper(modules: Sequence[str], turn: Any, has_begun: Any) -> None:
    def exit_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    # The parent answers Ctrl-C.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_garbage_seldom()
    threading.Thread(target=exit_with_parent, daemon=True).start()
    # One goes first, as Matplotlib's first import on a machine builds a cache.
    with turn:
        if not has_begun.is_set():
            list(map(importlib.import_module, modules))
            has_begun.set()
    list(map(importlib.import_module, modules))


class Helpers(ExitStack):
    """Up to `cores` processes for this many `seconds` of work, which first import `modules`.

    With `forks` they start at once and have this process's modules, so it must have no thread or lock yet.
    """

    def __init__(
        self, cores: int = 1, seconds: float = 0.0, forks: bool = False, modules: Sequence[str] = ()
    ) -> None:
        super().__init__()
        forks = forks and sys.platform == "linux" and threading.active_count() == 1
        worth = math.ceil(seconds / _SECONDS_A_FORK) if forks else int(seconds / _SECONDS_A_START)
        self.count = min(cores, worth) if cores > 1 else 0
        if self.count:
            context = multiprocessing.get_context("fork" if forks else "spawn")
            start = modules, context.Lock(), context.Event()
            self._pool = ProcessPoolExecutor(self.count, context, _start_helper, start)
            self.callback(self._pool.shutdown, cancel_futures=True)
            if forks:
                self._pool.submit(int)

    def map(self, function: Callable[..., Any], calls: Iterable[Sequence[Any]]) -> Iterator[Any]:
        """`function(*arguments)` for each of `calls`, on which the helpers start at once.

        Each has one BLAS thread, so that no digit depends on the cores.
        """
        if not self.count:
            return (_call(function, arguments) for arguments in calls)
        with _helpers_watched(), main_module_hidden():
            futures = [self._pool.submit(_call, function, arguments) for arguments in calls]
        return map(_helpers_watched()(Future.result), futures)


@contextmanager
def _helpers_watched() -> Iterator[None]:
    try:
        yield
    except BrokenProcessPool:
        raise SweepError(
            "a helper process was killed, most often for lack of memory. Run the same command again, "
            "perhaps with fewer cores; finished cells are kept."
        ) from None
