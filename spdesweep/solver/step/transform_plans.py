"""All the transforms that one cell needs, in one table, and where its routines find them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from spdesweep.jit.native import aligned_zeros, shared
from spdesweep.jit.passes import write_passes
from spdesweep.solver.linear.transforms import Transform


class TransformPlans(NamedTuple):
    routine: int
    # The noise's program comes first, then each stage's, then each stage's for its chord
    # iteration, and then the `FIELD_MAPS`.
    table: np.ndarray
    # Where each program after the noise's starts.
    starts: np.ndarray
    scratch: np.ndarray
    # The arrays for the values of maps.
    slots: np.ndarray

    @classmethod
    def of(cls, transforms: Sequence[Transform], width: int, slot_rows: int = 0) -> Self:
        table = np.concatenate([transform.table for transform in transforms])
        return cls(
            shared(width, write_passes).address if len(table) else 0,
            table,
            np.cumsum([len(transform.table) for transform in transforms]),
            aligned_zeros(max(transform.scratch_rows for transform in transforms), width),
            aligned_zeros(slot_rows, width),
        )

    def address_of(self, index: int) -> int:
        return int(self.table.ctypes.data + 8 * self.starts[index])
