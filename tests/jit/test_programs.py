"""Compiled transforms against the dense matrices of their modes."""

import numpy as np
import pytest
from scipy import linalg, sparse

from spdesweep.jit.chains import Butterflies, fused
from spdesweep.jit.native import aligned_zeros, register_width, shared
from spdesweep.jit.passes import write_passes
from spdesweep.jit.programs import INPUT, OUTPUT, Lines, Program
from spdesweep.jit.steps import Transformed, as_blocks, steps_of
from spdesweep.space.axis import AxisNodes
from spdesweep.space.boundaries import DIRICHLET, NEUMANN, PERIODIC
from spdesweep.space.fourier import analysis, picking, synthesis

WIDTH = 2 * register_width()


def compiled(chain, values, rows, stride):
    """Run a chain on rows that lie `stride` apart, with NaN in all others."""
    program = Program(WIDTH)
    program.add(chain, Lines(INPUT, 1, stride), Lines(OUTPUT, 2, stride))
    sizes = stride * len(values) + 1, stride * rows + 2, program.scratch_rows
    given, out, scratch = arrays = [aligned_zeros(size, WIDTH) for size in sizes]
    for array in arrays:
        array[:] = np.nan
    given[1::stride] = values
    shared(WIDTH, write_passes)(program.table(), given, out, scratch)
    return out[2::stride]


@pytest.mark.parametrize("boundary", [PERIODIC, NEUMANN, DIRICHLET])
@pytest.mark.parametrize("intervals", [2, 4, 6, 8, 10, 14, 16, 45, 48, 64, 120, 128, 200, 256])
def test_fast_transforms_are_the_products_with_the_modes(boundary, intervals):
    axis = AxisNodes(0.0, 1.0, intervals, (boundary, boundary))
    nodes = np.arange(axis.size)
    matrix = axis.modes().at(nodes)
    values = np.random.default_rng(intervals).normal(size=(axis.size, WIDTH))
    for plan, dense in ((analysis, matrix.T), (synthesis, matrix)):
        for stride in (1, 3):
            found = compiled(fused(plan(axis.modes(), nodes)), values, axis.size, stride)
            np.testing.assert_allclose(found, dense @ values, atol=1e-11)


def test_only_a_plain_reordering_is_left_to_the_butterflies():
    order = np.arange(16)[::-1]
    (gathering,) = steps_of([picking(order, 16), Butterflies(8)])
    assert isinstance(gathering, Transformed) and (gathering.reads == order).all()
    for other in (picking(order, 16, -1.0), picking(order // 2, 16)):
        assert len(steps_of([other, Butterflies(8)])) == len(steps_of([Butterflies(8), other])) == 2


def test_blocks_with_missing_entries_and_empty_rows():
    generator = np.random.default_rng(0)
    parts = [np.triu(generator.normal(size=(4, 4))) for _ in range(5)]
    dense = linalg.block_diag(*parts, np.zeros((3, 3)))
    dense = dense[generator.permutation(23)][:, generator.permutation(23)]
    values = generator.normal(size=(23, WIDTH))
    assert len(as_blocks(sparse.csr_array(dense)).rows) == 6
    np.testing.assert_allclose(compiled([sparse.csr_array(dense)], values, 23, 2), dense @ values, atol=1e-14)
