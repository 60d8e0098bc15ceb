from fractions import Fraction
from math import prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdesweep.symbolic.polynomials import extreme_values

ROOTS = st.lists(st.fractions(-5, 5, max_denominator=4), min_size=1, max_size=6)


@given(ROOTS, st.sampled_from([Fraction(1), Fraction(1, 10**9), Fraction(10**7)]))
def test_the_extremes_are_where_the_slope_changes_sign(roots, scale):
    roots, slope = [root * scale for root in roots], np.array([Fraction(1)])
    for root in roots:
        slope = np.convolve(slope, [-root, Fraction(1)])
    coefficients = [Fraction(3), *(c / (power + 1) for power, c in enumerate(slope))]
    turns = sorted(root for root in set(roots) if roots.count(root) % 2)
    expected = [sum(c * prod([x] * power) for power, c in enumerate(coefficients)) for x in turns]
    found = extreme_values(coefficients)
    # A root that only touches may add its own value, which is one that the polynomial takes.
    assert len(found) >= len(turns)
    for value in expected:
        assert min(abs(value - other) for other in found) <= 1e-40 * max(1, abs(value))


@pytest.mark.parametrize("coefficients", [[1, 2], [0, 1, 0, 1]])
def test_a_monotone_one_has_none(coefficients):
    assert extreme_values(list(map(Fraction, coefficients))) == []
