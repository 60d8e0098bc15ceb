"""Linear algebra on one thread, as its last digits would otherwise depend on the number of cores."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

# The limit holds for the whole process, so it is lifted only when the last of its threads is done.
_lock = threading.Lock()
_holders: list[object] = []
_limit = ExitStack()


@cache
def _controller() -> ThreadpoolController:
    # SciPy brings a BLAS of its own, which is found only once it is loaded.
    import_module("scipy.linalg")
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1))
        _holders.append(None)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                _limit.close()
