import numpy as np
import pytest

from spdesweep.jit.elementary import operations
from spdesweep.jit.lanes import Memory
from spdesweep.jit.native import build

WIDE = np.r_[np.linspace(-30, 30, 20_001), np.geomspace(1e-300, 700, 2000), -np.geomspace(1e-300, 700, 2000)]
POSITIVE = np.r_[np.geomspace(1e-320, 1e308, 10_000), np.linspace(0.5, 2, 10_000)]


def vectorised(name, values, is_outlined=False):
    def write(code):
        array = Memory(code.arguments[0])
        with code.loop(code.arguments[1]) as row:
            array[row] = operations(code, is_outlined)[name](array[row])

    padded = np.r_[values, np.ones(-len(values) % 4)]
    build(4, write)(padded, len(padded) // 4)
    return padded[: len(values)]


@pytest.mark.parametrize("name", ["exp", "log", "tanh", "sin", "cos", "atan"])
def test_within_a_few_units_of_the_last_place(name):
    values, floor = POSITIVE if name == "log" else WIDE, 2e-16 * (name in ("sin", "cos"))
    np.testing.assert_allclose(vectorised(name, values), getattr(np, name)(values), rtol=1e-15, atol=floor)


@pytest.mark.parametrize("name", ["exp", "log", "tanh"])
def test_special_values(name):
    values = np.array([np.nan, np.inf, -np.inf, 0.0, -1e4, 1e4])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(vectorised(name, values), getattr(np, name)(values), rtol=1e-15)


@pytest.mark.parametrize("name", ["exp", "expm1", "erf", "tanh", "sin", "atan"])
def test_a_call_gives_the_bits_of_the_code_written_out(name):
    np.testing.assert_array_equal(vectorised(name, WIDE, is_outlined=True), vectorised(name, WIDE))
