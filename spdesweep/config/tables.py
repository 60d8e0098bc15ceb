"""Initial data that are given as values: in a file, in an array, or packed into a resolved config."""

import base64
import binascii
import io
import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spdesweep.config.columns import Wanted, take_columns
from spdesweep.config.document import ConfigFault, decoded
from spdesweep.symbolic.tabulated import Tabulated

MAX_VALUES = 1_000_000
MAX_FILE_BYTES = 50_000_000
_NPY = b"\x93NUMPY"
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, such as .npz or .xlsx",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"CDF\x01": "a NetCDF file",
    b"MATLAB": "a MATLAB file",
    b"\x80": "a pickle, which is never loaded",
    b"\x1f\x8b": "compressed",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
}
# Positions may stop short of an end by this share of the length, as 6.28 does of 2π.
_ROUNDING = 1e-3
_FEWEST_NODES_OF_A_MESH = 7


class ValueTable(NamedTuple):
    """Values whose last axis is x, with rising positions along x and then y.

    An empty array stands for none.
    """

    values: np.ndarray
    positions: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, given: Any, positions: Sequence[Any] = ()) -> "ValueTable":
        """Check values and positions, and sort them."""
        values = _real(given, "values")
        if not positions:
            values = values.squeeze() if values.size > 1 else values
            positions = [np.zeros(0)] * values.ndim
        if not 1 <= values.ndim <= 2 or min(values.shape) < 2:
            fix = "Give two values or more along x, or on a rectangle a matrix with a row for each y."
            raise ConfigFault(f"holds an array of shape {np.shape(given)}. {fix}")
        own = [_real(along, "positions") for along in positions]
        for along, known in enumerate(own):
            if len(known):
                order = np.argsort(known, kind="stable")
                values = values.take(order, -1 - along)
                own[along] = known[order]
            if len(twice := own[along][1:][np.diff(own[along]) == 0]):
                raise ConfigFault(
                    f"holds {'xy'[along]} = {twice[0]:g} twice. Keep one value for each position."
                )
        return cls(values, tuple(own))

    def packed(self) -> str:
        """Return text that holds every bit, and is the same for equal tables."""
        content = io.BytesIO()
        for part in (self.values, *self.positions):
            np.save(content, np.ascontiguousarray(part, "<f8"))
        return base64.b64encode(content.getvalue()).decode()

    def on(self, spans: Sequence[tuple[float, float]], wraps_round: Sequence[bool]) -> Tabulated:
        """Place the table on a domain with these ends."""
        if self.values.ndim != len(spans):
            fix = "Give one list of values, or a text table of x and the value."
            fix = (
                "Give a matrix with a row for each y, or a text table of x, y and the value."
                if spans[1:]
                else fix
            )
            raise ConfigFault(
                f"holds values of shape {self.values.shape}, but the domain has {len(spans)} "
                f"ax{'ei'[not spans[1:]]}s. {fix}"
            )
        values = self.values
        positions = []
        for along, (known, (start, end), wraps) in enumerate(
            zip(self.positions, spans, wraps_round, strict=True)
        ):
            known = (
                known if len(known) else np.linspace(start, end, values.shape[-1 - along], endpoint=not wraps)
            )
            if not _covers(known, start, end, wraps):
                raise ConfigFault(
                    f"has {'xy'[along]} from {known[0]:g} to {known[-1]:g}, which does not cover the domain "
                    f"[{start:g}, {end:g}]. Add values up to both ends, or change the domain."
                )
            if wraps and known[-1] - known[0] < (length := end - start) * (1 - 1e-12):
                values = values.take(range(-1, len(known) + 1), -1 - along, mode="wrap")
                known = np.array([known[-1] - length, *known, known[0] + length])
            positions.append(known)
        return Tabulated(positions, values)


def _real(given: Any, what: str) -> np.ndarray:
    if (array := np.asarray(given)).dtype.kind not in "biuf":
        raise ConfigFault(f"holds {what} of the type {array.dtype}. Give real numbers.")
    if array.size > MAX_VALUES:
        raise ConfigFault(
            f"holds {array.size:,} {what}; the limit is {MAX_VALUES:,}. Give fewer: they are interpolated."
        )
    values = np.where(np.ma.getmaskarray(given), np.nan, array).astype(float) + 0.0
    if not (is_fine := abs(values) < 1e100).all():
        index = np.argwhere(~is_fine)[0].tolist()
        raise ConfigFault(
            f"holds {values[~is_fine][0]:g} among its {what}, at the index {index}. Give finite numbers."
        )
    return values


def _covers(known: np.ndarray, start: float, end: float, wraps: bool) -> bool:
    """Tell whether rising positions reach both ends, or are the nodes of a mesh of this domain."""
    gaps = np.array([known[0] - start, end - known[-1]])
    slack = _ROUNDING * (end - start)
    spacings = np.diff(known)
    is_mesh = len(known) >= _FEWEST_NODES_OF_A_MESH and any(
        abs(gaps - spacings[[0, -1]] * inset).max() <= slack for inset in (0.5, 1)
    )
    is_joined = wraps and len(known) > 2 and gaps.min() >= -slack and gaps.sum() <= spacings.max() + slack
    return bool(gaps.max() <= slack or is_mesh or is_joined)


def spans(positions: np.ndarray, start: float, end: float, wraps: bool) -> bool:
    """Tell whether positions run from end to end of a domain, and no further."""
    known = np.unique(positions)
    slack = _ROUNDING * (end - start)
    return _covers(known, start, end, wraps) and start - slack <= known[0] and known[-1] <= end + slack


def _next_array(content: io.BytesIO) -> np.ndarray:
    """Read a .npy array.

    Its header is checked first, so that it can ask for neither a pickle nor much memory.
    """
    start = content.tell()
    formats = np.lib.format
    try:
        is_first_version = formats.read_magic(content) == (1, 0)
        shape, _, dtype = (
            formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        )(content)
        if dtype.kind in "biuf" and math.prod(shape) <= MAX_VALUES:
            content.seek(start)
            return formats.read_array(content, allow_pickle=False)
    except Exception:  # A damaged header raises many kinds.
        raise ConfigFault("is a damaged or incomplete .npy file. Save it again with numpy.save.") from None
    if dtype.hasobject:
        raise ConfigFault("holds Python objects as a pickle, which is never loaded. Save an array of floats.")
    return _real(np.broadcast_to(np.zeros((), dtype), shape), "values")


@lru_cache(maxsize=16)
def unpacked(text: str) -> ValueTable:
    try:
        content = io.BytesIO(base64.b64decode(text, validate=True))
        values = _next_array(content)
        return ValueTable.of(values, [_next_array(content) for _ in values.shape])
    except (binascii.Error, ValueError, IndexError):
        raise ConfigFault("is no table as spdesweep packs one. Give {file: PATH} in its place.") from None


def _of_data_array(array: Any) -> ValueTable:
    """Take the positions from the coordinates, which may be those of `u_path` with their padding."""
    array = array.squeeze(drop=True)
    along: dict[Any, Any] = {dim: array.coords[dim] for dim in array.dims if dim in array.coords}
    along |= {
        own.dims[0]: own
        for name, own in array.coords.items()
        if name in ("x", "y", "y_position") and own.ndim == 1
    }
    names = {dim: str(along[dim].name if dim in along else dim) for dim in array.dims}
    array = array.transpose(
        *sorted(array.dims, key=lambda dim: (names[dim] == "x") - names[dim].startswith("y"))
    )
    is_used = {dim: own.notnull().values for dim, own in along.items()}
    positions = [
        along[dim].values[is_used[dim]] if dim in along else np.zeros(0) for dim in reversed(array.dims)
    ]
    return ValueTable.of(array.isel(is_used).values, positions)


def is_array(value: Any) -> bool:
    """Tell a table from a list of expressions. An array of two numbers is the list [U₀, Y₀]."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind not in "UO" and (value.ndim > 1 or value.size > 2)
    return hasattr(value, "coords") and getattr(value, "ndim", 0) > 0


def table_of_array(value: Any) -> ValueTable:
    return ValueTable.of(value) if isinstance(value, np.ndarray) else _of_data_array(value)


def _of_content(content: bytes, wanted: Wanted) -> tuple[ValueTable, str]:
    # pandas is slow to import, and few configs need it.
    from spdesweep.config.text_tables import TextTable, read_cells

    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ConfigFault(f"is {kind}. Save the values with numpy.save, or as CSV.")
    if content.startswith(_NPY):
        array = _next_array(io.BytesIO(content))
        if not any(wanted.keys) or array.ndim != 2:
            return ValueTable.of(array), "its array"
        table = TextTable(_real(array, "values").astype(str), list(range(1, len(array) + 1)), [], False)
    else:
        table = read_cells(decoded(content), wanted.names, MAX_VALUES)
    taken = take_columns(table, wanted)
    return ValueTable.of(taken.values, taken.positions), taken.source


def read_table(path: Path, wanted: Wanted) -> tuple[ValueTable, str]:
    """Read a .npy array or a text table. Also say which of its columns were taken."""
    try:
        if not path.is_file():
            raise ConfigFault("is no file. Give its path from the config's folder.")
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise ConfigFault(
                f"has {size:,} bytes; the limit is {MAX_FILE_BYTES:,}. Give fewer values: "
                f"they are interpolated."
            )
        return _of_content(path.read_bytes(), wanted)
    except OSError as error:
        raise ConfigFault(f"{path} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise ConfigFault(f"{path} is no Unicode text. Save it as UTF-8, or with numpy.save.") from None
    except ConfigFault as fault:
        raise ConfigFault(f"{path} {fault}") from None
