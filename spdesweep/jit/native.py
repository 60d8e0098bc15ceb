"""Machine code for this CPU, compiled once and kept on disk."""

import ctypes
import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding as llvm

from spdesweep.errors import SweepError
from spdesweep.files import is_usable_folder, replacing, users_cache
from spdesweep.jit.lanes import Code
from spdesweep.jit.listing import ARGUMENTS, ENTRY
from spdesweep.locks import locked

# A call releases the GIL. Holding it would stop a Dask worker's heartbeat.
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * ARGUMENTS)


@cache
def target() -> tuple[str, str]:
    """Return the CPU's name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@cache
def register_width() -> int:
    """Return floats in one vector register."""
    features = target()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@cache
def cache_folder() -> Path | None:
    """Return the folder for this CPU type and compiler, or None where nothing can be kept."""
    content = hashlib.sha256(repr((target(), llvmlite.__version__)).encode() + Path(__file__).read_bytes())
    folder = users_cache() / "spdesweep" / content.hexdigest()[:20]
    return folder if is_usable_folder(folder) else None


@contextmanager
def _compiling(path: Path) -> Iterator[None]:
    """Make other workers wait for this compilation instead of repeating it, where locks work."""
    with ExitStack() as stack:
        with suppress(OSError, SweepError):
            stack.enter_context(locked(path.with_suffix(".lock")))
        yield


def aligned_zeros(*shape: int) -> np.ndarray:
    """Allocate zeros on a cache line's boundary, as a vector that straddles two lines costs two loads."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


def _machine() -> Any:
    name, features = target()
    return llvm.Target.from_default_triple().create_target_machine(name, features, opt=2, jit=True)


def _object_code(source: str) -> bytes:
    machine = _machine()
    module = llvm.parse_assembly(source)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    # Routines are written as they should run. LLVM's usual passes would double the time, and gain nothing.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return bytes(machine.emit_object(module))


def _cached_object_code(source: str) -> bytes:
    if (folder := cache_folder()) is None:
        return _object_code(source)
    path = folder / f"{hashlib.sha256(source.encode()).hexdigest()[:32]}.o"
    with _compiling(path):
        with suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
        content = _object_code(source)
        with suppress(OSError), replacing(path) as scratch:
            scratch.write_bytes(hashlib.sha256(content).digest() + content)
    return content


class Routine:
    """Loaded machine code, callable with arrays and integers."""

    def __init__(self, source: str) -> None:
        self._content = _cached_object_code(source)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(self._content))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(ENTRY)
        self._function = _PROTOTYPE(self.address)

    def __call__(self, *arguments: np.ndarray | int) -> int:
        values = [a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments]
        return int(self._function(*values, *[0] * (ARGUMENTS - len(values))))


_loaded: dict[bytes, Routine] = {}


def build(width: int, write: Callable[..., None], *parameters: Any) -> Routine:
    """Trace `write(code, *parameters)` and load it, for the life of the process."""
    code = Code(width)
    write(code, *parameters)
    source = str(code.listing)
    key = hashlib.sha256(source.encode()).digest()
    return _loaded.get(key) or _loaded.setdefault(key, Routine(source))


# Routines that serve every problem.
shared = lru_cache(maxsize=None)(build)
