import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex

from spdesweep import SweepError, plot
from spdesweep.report.wording import VERDICT_COLOURS


def test_a_map_colours_each_cell_by_its_verdict(dataset):
    cells = dataset.sel(model="ginzburg_landau", dx=1 / 16).squeeze()
    (axes,) = plot.region_map(cells).axes
    drawn = {
        tuple(path.vertices[:4].mean(axis=0).round()): to_hex(collection.get_facecolor()[0])
        for collection in axes.collections
        if len(collection.get_facecolor())
        for path in collection.get_paths()
    }
    assert drawn == {
        place: VERDICT_COLOURS[verdict] for place, verdict in np.ndenumerate(cells.verdict.values)
    }
    assert len(set(drawn.values())) > 1


def test_a_decay_curve_is_the_stores(dataset):
    cell = dataset.sel(model="dib", theta=1, dt=1e-3, dx=1 / 8).squeeze()
    time, height = plot.decay(cell).axes[0].lines[0].get_data()
    np.testing.assert_allclose([time, height * np.log(10)], [cell.time, cell.log_ms_gap])


@pytest.mark.parametrize("draw", [plot.region_map, plot.decay, plot.paths])
@pytest.mark.parametrize(
    "selection", [{"model": 1, "theta": 2, "dt": 0, "dx": 0}, {"model": 0, "dx": [1], "dt": [2]}]
)
def test_no_label_is_clipped_or_overlaps(draw, selection, dataset):
    figure = draw(dataset.isel(selection))
    FigureCanvasAgg(figure).draw()
    boxes = [artist.get_window_extent() for artist in (*figure.texts, *figure.legends)]
    boxes += [axes.get_tightbbox() for axes in figure.axes]
    for box in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_selection_that_cannot_be_drawn_says_why(dataset):
    with pytest.raises(SweepError, match="Set save_paths"):
        plot.paths(dataset.drop_vars("u_path"))
    with pytest.raises(SweepError, match="holds no cell"):
        plot.decay(dataset.sel(theta=slice(2, 3)))
