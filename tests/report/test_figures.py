import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex

from spdesweep import SweepError, plot
from spdesweep.execution.workers import Workers
from spdesweep.report.figures.outlines import EDGE_VARIABLES, outlines
from spdesweep.report.wording import VERDICT_COLOURS
from spdesweep.store.folder import Folder
from spdesweep.workflow.figures import figures
from tests.cells import one_field
from tests.sweeps import SMALL, computed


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
            outlines(c, name, "theta", "dt", np.zeros(2)) for c in (cells, cells.drop_vars(EDGE_VARIABLES))
        )
        assert misses(edge).max() < most < 0.3 < misses(coarse).max()
    labels = [text.get_text() for text in plot.region_map(cells.isel(dt=[0])).legends[0].get_texts()]
    assert labels == [
        "measured: contractive",
        "inside: linear rate < 0 (exact, linearised)",
        "inside: sharp bound < 1",
    ]


def ticks(axis):
    return {
        float(label.get_position()[axis.axis_name == "y"]): label.get_text()
        for label in axis.get_ticklabels()
    }


def test_each_tick_of_a_map_names_the_cells_beside_it(dataset):
    (axes,) = plot.region_map(dataset.sel(model="ginzburg_landau", dx=1 / 16)).axes
    assert (axes.get_xlabel(), ticks(axes.xaxis)) == ("θ", {0: "0", 1: "0.5", 2: "1"})
    assert (axes.get_ylabel(), ticks(axes.yaxis)) == ("Δt", {0: "10⁻⁴", 1: "10⁻³", 2: "0.01"})
    assert (axes.get_xlim(), axes.get_ylim()) == ((-0.5, 2.5), (-0.5, 2.5))


def test_each_tick_of_a_decay_curve_names_its_own_time_or_gap(dataset):
    (axes,) = plot.decay(dataset.sel(model="ginzburg_landau", theta=1, dt=1e-2, dx=1 / 8)).axes
    times, gaps = ticks(axes.xaxis), ticks(axes.yaxis)
    assert len(times) > 1 < len(gaps) and list(times) == [float(text) for text in times.values()]
    plain = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
    assert list(gaps) == [float(text.removeprefix("10").translate(plain)) for text in gaps.values()]


def test_an_edge_stays_where_it_is_in_any_selection(dataset):
    cells = dataset.sel(model="ginzburg_landau", dx=1 / 16, theta=[0]).squeeze(["noise", "sigma", "scheme"])
    # Explicit Euler turns unstable at 2/‖A‖, less a little for the noise.
    expected = np.log10(2 / float(cells.norm_a[0, 0]))
    for kept in ([0, 1, 2], [0, 2], [2, 1, 0]):
        part = cells.isel(dt=kept)
        (line,) = outlines(part, "linear_rate", "theta", "dt", np.zeros(2))
        (height,) = {y for y in line[:, 1].round(4) if y % 1 and 0 < y < len(kept) - 1}
        assert np.interp(height, range(len(kept)), np.log10(part["dt"])) == pytest.approx(expected, abs=0.07)


def test_the_figures_of_a_run_are_those_of_the_plot_functions(tmp_path):
    found = computed(SMALL, tmp_path)
    figures(Folder(tmp_path / "small"), Workers())
    plot.region_map(found, "theta").savefig(tmp_path / "own.png", dpi=130)
    drawn = tmp_path / "small/figures/region_theta_dt-ginzburg_landau-linear.png"
    assert drawn.read_bytes() == (tmp_path / "own.png").read_bytes()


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


@pytest.mark.slow
def test_the_studies_show_the_recommended_cell_and_the_reference(tmp_path):
    keys = {"model": one_field(0, [0]), "noise": "additive", "dx": 0.25, "dt": [0.01, 0.04], "t_end": 0.2}
    keys |= {"scheme": ["theta_imex", "exponential_euler"], "theta": [0.5, 0.55, 0.7, 0.8, 1]}
    found = computed(keys | {"accuracy": 0.2, "stationary": True}, tmp_path)
    chosen = found.relative_error.values[found.recommended.values]
    row = np.nonzero(found.recommended.values)[found.recommended.get_axis_num("dt")]
    for figure, height in (
        (plot.errors(found), chosen),
        (plot.errors(found, "path_cost"), chosen),
        (plot.region_map(found), row),
    ):
        assert_legible(figure)
        stars = [line for axes in figure.axes for line in axes.lines if line.get_marker() == "*"]
        heights = np.concatenate([line.get_ydata() for line in stars])
        assert heights.tolist() == height.tolist()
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
