import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from scipy.ndimage import gaussian_filter

from spdesweep import SweepError, plot
from spdesweep.report.edges import regions_of
from spdesweep.report.files import figure_of
from spdesweep.report.gallery import Picture
from spdesweep.report.wording import VERDICT_COLOURS
from tests.cells import one_field
from tests.sweeps import computed


def test_a_map_colours_each_cell_by_its_verdict(dataset):
    cells = dataset.sel(model="ginzburg_landau", dx=1 / 16).squeeze()
    (axes,) = plot.region_map(cells).axes
    drawn = {
        tuple(square[:4].mean(axis=0).round()): to_hex(patch.get_facecolor())
        for patch in axes.patches
        for square in patch.get_path().vertices.reshape(-1, 5, 2)
    }
    assert drawn == {
        place: VERDICT_COLOURS[verdict] for place, verdict in np.ndenumerate(cells.verdict.values)
    }
    assert len(set(drawn.values())) > 1


def test_a_theorys_edge_lies_where_its_inequality_turns(tmp_path):
    keys = {
        "model": one_field(),
        "noise": "additive",
        "theta": [0, 0.1, 0.2, 0.3, 0.4],
        "dx": 1 / 8,
        "paths": 1,
    }
    cells = computed(keys | {"dt": [1e-3, 1e-2, 1e-1]}, tmp_path).squeeze()

    def misses(points):
        theta, dt = (points[(points[:, 1] > 0) & (abs(points[:, 0] - 2) <= 2)] / [10, 1] - [0, 3]).T
        return abs(dt - np.log10(2 / (1 - 2 * theta) / float(cells.norm_a[0, 0])))

    for name, most in (("sharp_factor", 0.04), ("linear_rate", 0.07)):
        (edge,), (coarse,) = (
            regions_of(c, "theta", "dt")[name].edges([0, 0]) for c in (cells, cells.drop_attrs())
        )
        assert misses(edge).max() < most < 0.3 < misses(coarse).max()
    labels = [text.get_text() for text in plot.region_map(cells.isel(dt=[0])).legends[0].get_texts()]
    assert labels == [
        "measured: contractive",
        "inside: linear rate < 0 (exact, linearised)",
        "inside: sharp bound < 1",
    ]


@pytest.mark.parametrize("kind", ["region_map", "decay"])
def test_a_sketch_looks_like_the_figure_on_real_axes(kind, dataset):
    def blurred(figure):
        figure.set_dpi(100)
        (canvas := FigureCanvasAgg(figure)).draw()
        return gaussian_filter(np.asarray(canvas.buffer_rgba())[..., :3] / 255, (10, 10, 0))

    cells, other = dataset.isel(model=[0], dt=[0, 2]), dataset.isel(model=[1], dt=[0, 2])
    sketch = blurred(figure_of(Picture("", kind, {}, {}), cells))
    same, different = (blurred(getattr(plot, kind)(part)) for part in (cells, other))
    rows = min(len(sketch), len(different))
    assert abs(sketch - same).max() < 0.1 < abs(sketch[:rows] - different[:rows]).max()


def test_the_safe_steps_explain_only_the_marks_that_are_drawn(dataset):
    def marks(cells):
        return [line.get_marker() for line in plot.safe_steps(cells).legends[0].get_lines()][cells.dx.size :]

    assert marks(dataset.sel(theta=[1])) == [">"]
    assert "o" in marks(dataset)


def test_a_band_is_explained_where_it_is_drawn(dataset):
    cell = dataset.sel(model="ginzburg_landau", theta=1, dt=1e-3, dx=1 / 8)
    for scale, bands in ((1e-3, 0), (100, 1)):
        figure = plot.decay(cell.assign(log_ms_gap_se=scale * cell.log_ms_gap_se))
        assert len(figure.axes[0].patches) == len(figure.legends[0].get_patches()) == bands


def test_a_decay_curve_is_the_stores(dataset):
    cell = dataset.sel(model="dib", theta=1, dt=1e-3, dx=1 / 8).squeeze()
    time, height = plot.decay(cell).axes[0].lines[0].get_data()
    np.testing.assert_allclose([time, height * np.log(10)], [cell.time, cell.log_ms_gap])


@pytest.mark.parametrize("draw", [plot.region_map, plot.decay, plot.paths, plot.safe_steps])
@pytest.mark.parametrize(
    "selection", [{"model": 1, "theta": 2, "dt": 0, "dx": 0}, {"model": 0, "dx": [1], "dt": [2]}]
)
def test_no_label_is_clipped_or_overlaps(draw, selection, dataset):
    assert_legible(draw(dataset.isel(selection)))


def test_the_studies_show_the_recommended_cell_and_the_reference(tmp_path):
    keys = {"model": one_field(0, [0]), "noise": "additive", "dx": 0.25, "dt": [0.01, 0.04], "t_end": 0.2}
    keys |= {"scheme": ["theta_imex", "exponential_euler"], "theta": [0.5, 0.55, 0.7, 0.8, 1]}
    found = computed(keys | {"accuracy": 0.2, "stationary": True}, tmp_path)
    chosen = (found.strong_error / found.reference_norm).values[found.recommended.values]
    for figure in (plot.errors(found), plot.errors(found, "path_cost"), plot.region_map(found)):
        assert_legible(figure)
        stars = [line for axes in figure.axes for line in axes.lines if line.get_marker() == "*"]
        heights = np.concatenate([line.get_ydata() for line in stars])
        assert len(heights) == 1 and (heights == chosen or figure.axes[0].get_yscale() == "linear")
    figure = plot.invariant_measure(found.sel(theta=1))
    assert_legible(figure)
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), found.reference_spectrum.squeeze())


def assert_legible(figure):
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
