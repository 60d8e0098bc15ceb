"""Reading the report in the browser."""

import numpy as np


def rows_of(page, table):
    return page.eval_on_selector_all(
        f"#{table} tbody tr", "rows => rows.map(r => [...r.cells].map(c => c.textContent))"
    )


def points_of(line):
    return np.array([point.split(",") for point in line.get_attribute("points").split()], float)


def assert_drawn(line, time, values):
    """Up to the scale of the axes."""
    points, time, values = points_of(line), time.dropna("sample").values, values.dropna("sample").values
    across, up = ((points - points[0]) / (points[-1] - points[0])).T
    shares = (values - values[0]) / (values[-1] - values[0])
    assert len(points) > 2 and (points[-1, 1] > points[0, 1]) == (values[-1] < values[0])
    np.testing.assert_allclose(up, np.interp(time[0] + across * np.ptp(time), time, shares), atol=2e-3)


def downloaded(page, button):
    with page.expect_download() as download:
        page.locator(button).click()
    return download.value.path().read_bytes()
