import numpy as np
import pytest
import zarr

from spdesweep.store.chunks import ENCODING, ChunkedArray

NUMBERS = np.arange(30).reshape(5, 2, 3)
KINDS = {
    "float32": (np.where(NUMBERS % 7, NUMBERS / 3, np.nan).astype("float32"), np.nan),
    "int8": (NUMBERS.astype("int8"), 0),
    "str": (np.vectorize(lambda n: "θ" * n, [object])(NUMBERS), ""),
}


def created(path, kind):
    values, fill = KINDS[kind]
    return zarr.create_array(
        path, shape=values.shape, chunks=(2, 2, 3), dtype=kind, fill_value=fill, **ENCODING
    )


@pytest.mark.parametrize("kind", KINDS)
def test_zarr_and_we_read_what_the_other_wrote(kind, tmp_path):
    values, _ = KINDS[kind]
    created(tmp_path / "theirs", kind)[:] = values
    array, ours = created(tmp_path / "ours", kind), ChunkedArray(tmp_path / "ours")
    for first in (0, 2, 4):
        ours.write((first,), values[first : first + 2])
        found, is_damaged = ChunkedArray(tmp_path / "theirs").read((first,))
        np.testing.assert_array_equal(found, values[first : first + 2])
        assert not is_damaged
    np.testing.assert_array_equal(array[:].astype(values.dtype), values)


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_or_emptied_chunk_holds_the_fill_value(kind, tmp_path):
    values, fill = KINDS[kind]
    created(tmp_path, kind)[:] = values
    chunks, blank, file = ChunkedArray(tmp_path), np.full_like(values[:2], fill), tmp_path / "c.1.0.0"
    file.write_bytes(file.read_bytes()[:-3])
    chunks.write((0,), blank)
    for first, is_damaged in ((0, False), (2, True)):
        np.testing.assert_equal(chunks.read((first,)), (blank, is_damaged))
