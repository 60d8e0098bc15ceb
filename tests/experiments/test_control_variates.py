"""Control variates keep the mean, and a standard error that holds."""

import numpy as np

from spdesweep.experiments.stationary.control_variates import controlled


def test_skewed_controls_leave_no_bias_where_a_plain_fit_would():
    generator, means, errors, plain = np.random.default_rng(3), [], [], []
    for _ in range(2000):
        controls = generator.exponential(size=(60, 6)) - 1
        values = controls.sum(axis=1) + (controls[:, 0] ** 2 - 1) / 4
        adjusted = controlled(values, controls)
        means.append(adjusted.mean())
        errors.append(adjusted.std(ddof=1) / np.sqrt(60))
        plain.append(np.linalg.lstsq(np.column_stack([np.ones(60), controls]), values)[0][0])
    standard_error = np.std(means) / np.sqrt(len(means))
    assert abs(np.mean(means)) < 3 * standard_error < 5 * standard_error < abs(np.mean(plain))
    assert np.std(means) < np.sqrt(6 / 60) / 3
    assert 0.85 < np.sqrt(np.mean(np.square(errors))) / np.std(means) < 1.15


def test_controls_that_gain_nothing_or_are_too_many_are_left_out():
    generator = np.random.default_rng(4)
    values, unrelated = generator.normal(size=60), generator.normal(size=(60, 5))
    assert controlled(values, unrelated) is values
    assert controlled(values, values[:, None] + generator.normal(size=(60, 30))) is values
