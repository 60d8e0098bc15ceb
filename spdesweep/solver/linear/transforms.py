"""What the transforms of intervals and rectangles share. A transform is a program for jit/passes.py."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdesweep.jit.programs import (
    Chain,
    Program,
)
from spdesweep.schemes.stages import PHI_FUNCTIONS
from spdesweep.space.fourier import cheaper, picking, synthesis
from spdesweep.space.modes import FourierModes


class Transform(NamedTuple):
    table: np.ndarray
    scratch_rows: int

    @classmethod
    def of(cls, program: Program) -> "Transform":
        return cls(program.table(), program.scratch_rows)


NO_TRANSFORM = Transform(np.zeros(0), 0)


def summing(waves: FourierModes, nodes: np.ndarray) -> Chain:
    count = len(waves.frequency)
    keep = picking(np.arange(count), count)
    return cheaper(keep, synthesis(waves, nodes), (len(nodes), count), lambda: waves.at(nodes))


@np.errstate(over="ignore")
def phi_gains(spectrum: np.ndarray, dt: float, names: Sequence[str]) -> list[np.ndarray]:
    """Evaluate these functions of hA on each mode."""
    gains = [PHI_FUNCTIONS[name](dt * spectrum) for name in names]
    # Smaller gains would bring subnormal numbers, which are slow.
    return [np.where(gain < 1e-100 * gain.max(), 0, gain) for gain in gains]
