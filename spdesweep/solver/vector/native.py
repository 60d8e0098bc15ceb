"""Machine code for this CPU, compiled once and kept on disk.

NUMBA_CPU_NAME and NUMBA_CPU_FEATURES choose the target for the traced routines as they do for numba.
"""

import ctypes
import hashlib
import math
import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding as llvm
from numba.extending import intrinsic

from spdesweep.errors import SweepError
from spdesweep.files import is_usable_folder, locked, replacing, try_lock, users_cache
from spdesweep.solver.vector.lanes import ARGUMENTS, ENTRY, SIGNATURE, Code

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * ARGUMENTS)
_HELPER_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": True,  # not a documented option: numba has an upper bound in pyproject.toml
}
_BORROWING: dict[str, Any] = {**_HELPER_OPTIONS, "_nrt": False}


@cache
def target() -> tuple[str, str]:
    """The CPU's name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = "" if name else llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), features


def register_width() -> int:
    """Floats in one vector register."""
    features = target()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@cache
def cache_folder() -> Path:
    """One folder for each CPU type and each edit of the solver, as numba misses edits to callees."""
    content = hashlib.sha256(repr((target(), numba.__version__, llvmlite.__version__)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("[!.]*.py")):
        content.update(source.read_bytes())
    folder = users_cache() / "spdesweep" / content.hexdigest()[:20]
    return folder if is_usable_folder(folder) else Path(tempfile.mkdtemp(prefix="spdesweep-"))


@contextmanager
def compiling(name: str) -> Iterator[None]:
    """Make other workers wait for this compilation instead of repeating it, where locks work."""
    with ExitStack() as stack:
        with suppress(OSError, SweepError):
            stack.enter_context(locked(cache_folder() / f"{name}.lock"))
        yield


@contextmanager
def _caching() -> Iterator[None]:
    config: Any = numba.config
    users_folder, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder())
    try:
        yield
    finally:
        config.CACHE_DIR = users_folder


def compiled(function: Callable[..., Any]) -> Any:
    """numba, with the project's options. Holding the GIL would stop a Dask worker's heartbeat."""
    with _caching():
        return numba.njit(function, nogil=True, cache=True, error_model="numpy")


def in_any_order(*loads: Callable[[], Any]) -> None:
    """With a cold cache, a second worker starts from the other end instead of waiting for the first."""
    with ExitStack() as stack:
        is_first = True
        with suppress(OSError, SweepError):
            is_first = bool(stack.enter_context(try_lock(cache_folder() / "first.lock") or nullcontext()))
        for load in loads if is_first else reversed(loads):
            load()


def _from_sound_cache(name: str, load: Callable[[], Any]) -> Any:
    """numba does not check its cache, and fails on a damaged file."""
    with compiling(name):
        try:
            return load()
        except (EOFError, ValueError, pickle.UnpicklingError):
            for path in cache_folder().rglob(f"*.{name}-*.nb?"):
                path.unlink()
            return load()


def load_or_compile(function: Any, arguments: tuple[Any, ...]) -> None:
    if not function.overloads:
        _from_sound_cache(function.__name__, lambda: function.compile(tuple(map(numba.typeof, arguments))))


@cache
def callback(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compiled alone, to `call` by its `address`. A helper is optimised anew in each caller above it."""
    with _caching():
        compile_ = numba.cfunc(numba.int64(*arguments), cache=True, error_model="numpy")
        return _from_sound_cache(function.__name__, lambda: compile_(function))


def allocating_helper(function: Callable[..., Any]) -> Any:
    """A function that only `compiled` ones call, and that is cached as part of them."""
    return numba.njit(function, **_HELPER_OPTIONS)


def helper(function: Callable[..., Any]) -> Any:
    """One that only borrows arrays. On a coarse mesh, counting their references costs more than the step."""
    return numba.njit(function, **_BORROWING)


def inlined(function: Callable[..., Any]) -> Any:
    """A `helper` that is called at every step, where a call would copy each word of its arguments."""
    return numba.njit(function, forceinline=True, **_BORROWING)


def _call(_: Any, routine: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    """Call a traced routine from numba. By address, so that one compiled driver serves every model."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[0], SIGNATURE.as_pointer())
        return builder.call(pointer, values[1:])

    return numba.int64(*[numba.int64] * (ARGUMENTS + 1)), generate


call: Any = intrinsic(_call)


def aligned_zeros(*shape: int) -> np.ndarray:
    """On a cache line's boundary: a vector that straddles two lines costs two loads."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


def _machine() -> Any:
    name, features = target()
    return llvm.Target.from_default_triple().create_target_machine(name, features, opt=3, jit=True)


def _object_code(source: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def _cached_object_code(source: str) -> bytes:
    name = hashlib.sha256(source.encode()).hexdigest()[:32]
    path = cache_folder() / f"{name}.o"
    with compiling(name):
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

    def __call__(self, *arguments: np.ndarray | int) -> int:
        values = [a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments]
        return int(_PROTOTYPE(self.address)(*values, *[0] * (ARGUMENTS - len(values))))


_loaded: dict[bytes, Routine] = {}


def build(width: int, write: Callable[..., None], *parameters: Any) -> Routine:
    """Trace `write(code, *parameters)` and load it, for the life of the process."""
    code = Code(width)
    write(code, *parameters)
    if not code.builder.block.is_terminated:
        code.finish()
    source = str(code.module)
    key = hashlib.sha256(source.encode()).digest()
    return _loaded.get(key) or _loaded.setdefault(key, Routine(source))
