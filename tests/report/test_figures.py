import re
from itertools import pairwise, product

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from harness.cells import one_field
from harness.sweeps import SMALL, computed
from spdesweep import SweepError, plot
from spdesweep.execution.workers import Workers
from spdesweep.report.figures.gallery import figure_plans
from spdesweep.report.outlines import EDGE_VARIABLES, outlines
from spdesweep.report.wording import RARE_BLOW_UP, VERDICT_COLOURS
from spdesweep.store.folder import Folder
from spdesweep.workflow.figures import figures
from tests.report.legibility import assert_legible, faults_of


def test_a_map_colours_each_cell_by_its_verdict(dataset):
    cells = dataset.sel(model="ginzburg_landau", dx=1 / 16).squeeze()
    (axes,) = plot.region_map(cells).axes
    drawn = {
        tuple(square[:4].mean(axis=0).round()): to_hex(patch.get_facecolor())
        for patch in axes.patches
        if not patch.get_gid()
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
        (edge,), (coarse,) = (outlines(c, name) for c in (cells, cells.drop_vars(EDGE_VARIABLES)))
        assert misses(edge).max() < most < 0.3 < misses(coarse).max()
    labels = [text.get_text() for text in plot.region_map(cells.isel(dt=[0])).legends[0].get_texts()]
    assert labels == [
        "measured: contractive",
        "proven by the sharp bound, for all states",
        "ticked side: linear rate < 0",
        "ticked side: sharp bound < 1",
    ]


def ticks(axis):
    return {
        float(label.get_position()[axis.axis_name == "y"]): label.get_text()
        for label in axis.get_ticklabels()
        if label.get_text()
    }


def test_each_tick_of_a_map_names_the_cells_beside_it(dataset):
    (axes,) = plot.region_map(dataset.sel(model="ginzburg_landau", dx=1 / 16)).axes
    assert (axes.get_xlabel(), ticks(axes.xaxis)) == ("θ", {0: "0", 1: "0.5", 2: "1"})
    assert (axes.get_ylabel(), ticks(axes.yaxis)) == ("Δt", {0: "10⁻⁴", 1: "10⁻³", 2: "10⁻²"})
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
        (line,) = outlines(part, "linear_rate")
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


SIZES = [None, 3.3, (3.3, 2.8)]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("draw", [plot.region_map, plot.decay, plot.paths, plot.safe_steps])
@pytest.mark.parametrize(
    "selection", [{"model": 1, "theta": 2, "dt": 0, "dx": 0}, {"model": 0, "dx": [1], "dt": [2]}]
)
def test_no_label_is_clipped_or_overlaps(draw, selection, size, dataset):
    assert_legible(figure := draw(dataset.isel(selection), size=size))
    assert size is None or figure.get_size_inches()[: np.size(size)].tolist() == np.ravel(size).tolist()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.slow
def test_the_figures_of_the_studies_and_of_a_rectangle_are_legible(size, studied, square):
    for found in (studied, square):
        for _, function, selection, options in {
            plan.name.split("-")[0]: plan for plan in figure_plans(found)
        }.values():
            assert_legible(getattr(plot, function)(found.isel(selection), **options, size=size))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("x", ["dt", "dx", "path_cost"])
def test_the_error_of_one_cell_lies_inside_its_axes(x, size, studied):
    cell = studied.isel(dict.fromkeys(studied.verdict.dims, 0))
    assert_legible(figure := plot.errors(cell, x, size=size))
    low, high = figure.axes[0].get_xlim()
    assert 1.5 * low < float(cell[x]) < high / 1.5


def test_a_long_name_is_wrapped(dataset):
    named = dataset.assign_coords(model=["a model with a very long name, $x_1$ " * 2, "W" * 64])
    assert_legible(plot.region_map(named.isel(dx=0), size=3.3))


def test_the_check_finds_text_that_is_cut_or_overlaps(dataset):
    figure = plot.region_map(dataset.isel(model=0, dx=0), size=3.3)
    figure.text(0.95, 0.5, "too far right")
    figure.axes[0].annotate("on a tick", (0, -0.5), (0, -10), textcoords="offset points", ha="center")
    faults = " ".join(faults_of(figure))
    assert "'too far right' is cut" in faults and "overlaps 'on a tick'" in faults


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_each_function_draws_into_given_axes(layout, dataset, studied):
    cell, line = dataset.isel(model=0, dx=0), studied.isel(sigma=0, dx=0, theta=0)
    for draw, selection in {
        plot.region_map: cell,
        plot.decay: cell.isel(dt=0),
        plot.paths: cell.isel(dt=0, theta=2),
        plot.safe_steps: cell,
        plot.errors: line,
        plot.observables: line.isel(scheme=0),
        plot.invariant_measure: line.isel(scheme=0),
    }.items():
        figure = Figure((6.6, 3.6), layout=layout)
        other, axes = figure.subplots(1, 2, gridspec_kw={"wspace": 0.6} if layout is None else {})
        assert draw(selection, ax=axes) is figure and figure.axes == [other, axes]
        assert (axes.lines or axes.collections) and not (other.lines or other.collections)
        assert_legible(figure)
    with pytest.raises(SweepError, match="panels are 2, along model"):
        plot.region_map(dataset.isel(dx=0), ax=axes)
    assert len(plot.region_map(dataset.isel(dx=0), ax=Figure().subplots(1, 2)).axes[1].patches) > 0


@pytest.mark.parametrize("size", ["wide", (3, 2, 1), -1, (3.3, np.nan), (3.3, 1)])
def test_a_size_that_cannot_serve_says_what_would(size, dataset):
    with pytest.raises(SweepError, match=r"size: .* Give"):
        plot.region_map(dataset, size=size)


def test_a_pdf_holds_its_fonts_as_text(dataset, tmp_path):
    plot.region_map(dataset.isel(model=0, dx=0)).savefig(tmp_path / "map.pdf")
    content = (tmp_path / "map.pdf").read_bytes()
    assert b"/FontFile2" in content and not re.search(rb"/Subtype\s*/Type3", content)


def edges_in(figure):
    return [(line.get_gid(), line.get_xydata()) for line in figure.axes[0].lines if line.get_gid()]


def test_a_map_draws_the_theories_that_are_asked_for(dataset):
    cells = dataset.isel(model=0, dx=0)
    assert {name for name, _ in edges_in(plot.region_map(cells))} >= {"alpha", "sharp_factor", "linear_rate"}
    assert {name for name, _ in edges_in(plot.region_map(cells, theories=["sharp"]))} == {"sharp_factor"}
    bare = plot.region_map(cells, theories=[])
    assert not bare.axes[0].lines and all(
        text.get_text().startswith(("measured", RARE_BLOW_UP)) for text in bare.legends[0].get_texts()
    )
    with pytest.raises(SweepError, match='"beta" is unknown'):
        plot.region_map(cells, theories=["beta"])


@pytest.mark.parametrize("seed", range(30))
def test_an_edge_runs_only_between_cells_that_pass_and_cells_that_fail(seed, dataset):
    cells = dataset[["verdict", "alpha"]].isel(model=0, dx=0).squeeze()
    values = np.random.default_rng(seed).choice([0.5, 2, np.nan], (3, 3), p=[0.4, 0.4, 0.2])
    crossed = set()
    for line in outlines(cells.assign(alpha=cells.alpha.copy(data=values)), "alpha"):
        for start, end in pairwise(line):
            assert not (np.isin(start, [-0.5, 2.5]) & (start == end)).any(), "it runs along the frame"
            left = np.array([start[1] - end[1], end[0] - start[0]]) / np.hypot(*(end - start))
            for point in (own for own in (start, end) if (own % 1 == 0).any() and (abs(own - 1) <= 1).all()):
                side = np.sign(left) * (point % 1 != 0) / 2
                passed, failed = (tuple((point + sign * side).astype(int)) for sign in (1, -1))
                assert (values[passed], values[failed]) == (0.5, 2)
                crossed.add(tuple(point))
    assert len(crossed) == sum(int((abs(np.diff(values, axis=axis)) > 0).sum()) for axis in (0, 1))


def test_a_theory_without_an_edge_is_named_where_it_passes(dataset):
    (axes,) = plot.region_map(dataset.isel(model=0, dx=0).sel(theta=[0.5, 1]), theories=["linear"]).axes
    assert axes.get_title() == "all pass: linear" and not axes.lines


def test_the_default_map_spans_two_axes_that_vary(square):
    (axes,) = plot.region_map(square).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("σ", "a")
    assert "region_sigma_param_a" in [plan.name.split("-")[0] for plan in figure_plans(square)]
    (axes,) = plot.region_map(square, y="dt").axes[:1]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("σ", "Δt")


def test_a_colour_has_one_meaning_and_no_mesh_leaves_a_blank(dataset):
    figure = plot.paths(dataset.sel(model="dib", theta=1, dt=1e-3))
    by_field = {}
    for axes in figure.axes:
        (image,) = axes.collections
        values = image.get_array()
        red, _, blue, _ = np.moveaxis(image.to_rgba(values), -1, 0)
        is_clear = abs(values) > 0.05 * abs(np.array(image.get_clim())).max()
        assert not values.mask.any() and ((red > blue) == (values > 0))[is_clear].all()
        assert axes.get_ylim() == pytest.approx(tuple(image.get_coordinates()[[0, -1], 0, 1]))
        by_field.setdefault(
            re.search(r"field = \w", axes.get_title())[0] + str("−" in axes.get_title()), set()
        ).add(image.get_clim())
    assert len(by_field) == 4 and all(len(ranges) == 1 for ranges in by_field.values())


@pytest.mark.parametrize(("x", "sign"), [("dt", 1), ("dx", 1), ("path_cost", -1)])
def test_a_reference_slope_is_the_one_that_the_legend_names(x, sign, studied):
    figure = plot.errors(studied.isel(sigma=0), x, "strong_error")
    drawn = [np.log(line.get_xydata()) for line in figure.axes[0].lines if line.get_gid() == "slope"]
    named = [text.get_text().removeprefix("slope ") for text in figure.legends[0].get_texts()]
    orders = {"¼": 0.25, "½": 0.5, "1": 1, "3/2": 1.5, "2": 2, "3": 3, "4": 4}
    expected = [sign * orders[own] for name in named if (own := name.lstrip("−")) in orders]
    assert len(drawn) == 2 and [np.polyfit(*line.T, 1)[0] for line in drawn] == pytest.approx(expected)


def test_the_studies_show_the_recommended_cell_and_the_reference(studied):
    found = studied.isel(sigma=[0])
    chosen = found.relative_error.values[found.recommended.values]
    row = np.nonzero(found.recommended.values)[found.recommended.get_axis_num("dt")]
    for figure, height in (
        (plot.errors(found), chosen),
        (plot.errors(found, "path_cost"), chosen),
        (plot.region_map(found), row),
    ):
        stars = [line for axes in figure.axes for line in axes.lines if line.get_marker() == "*"]
        heights = np.concatenate([line.get_ydata() for line in stars])
        assert len(heights) == 1 and heights.tolist() == height.tolist()
    own = found.sel(theta=1, dx=1 / 8)
    np.testing.assert_array_equal(
        plot.invariant_measure(own).axes[0].lines[1].get_ydata(), own.reference_spectrum.squeeze()
    )


def missing_at_the_end(studied):
    """One line of steps, all within the tolerance over time, of which the longest misses it elsewhere."""
    line = studied.isel(sigma=0, scheme=0, theta=[1], dx=[0]).compute()
    worst = line.relative_error * 0 + line.dt.copy(data=[0.02, 0.05, 0.2])
    return line.assign(relative_error=worst * 0 + 0.01, _worst_error=worst)


@pytest.mark.parametrize(("y", "crossed"), [("relative_error", [1 / 16]), ("weak_error", [])])
def test_an_error_within_the_tolerance_is_crossed_where_another_is_not(y, crossed, studied):
    figure = plot.errors(missing_at_the_end(studied), y=y)
    crosses = [x for line in figure.axes[0].lines if line.get_marker() == "x" for x in line.get_xdata()]
    assert crosses == crossed
    assert any("another error" in text.get_text() for text in figure.legends[0].get_texts()) == bool(crossed)


def test_the_contour_of_the_tolerance_parts_the_cells_that_meet_it_from_those_that_do_not(studied):
    (axes,) = plot.region_map(missing_at_the_end(studied), "dx", "dt").axes
    (contour,) = (line for line in axes.lines if line.get_label() == "error of 10%")
    np.testing.assert_allclose(contour.get_ydata(), 1.5)


def test_errors_of_any_size_have_one_style_of_ticks(studied):
    for error in (1e-4, 0.05):
        figure = plot.errors(
            studied.isel(sigma=0).assign(relative_error=studied.relative_error[:, :, 0] * 0 + error)
        )
        assert {"10⁻" in text for text in ticks(figure.axes[0].yaxis).values()} == {True}


def test_each_cell_of_a_rectangle_is_drawn_at_its_own_times(unstable_square):
    cells = unstable_square.sel(dx=1 / 3).squeeze()
    figure = plot.paths(cells)
    assert_legible(figure)
    for axes, (step, share) in zip(
        [axes for axes in figure.axes if re.search(r"\bU\b(?! −)", axes.get_title())],
        product(cells.dt.values, (0, 1 / 3, 2 / 3, 1)),
        strict=True,
    ):
        expected = cells.u_path.sel(dt=step).isel(sample=round(share * 0.125 / step))
        np.testing.assert_array_equal(
            axes.collections[0].get_array().filled(np.nan), expected.dropna("y", how="all").dropna("node")
        )


def test_a_cell_that_diverged_is_marked_and_leaves_the_scale_to_the_others(unstable_square):
    cells = unstable_square.sel(dx=1 / 8, dt=[1 / 512, 1 / 64])
    assert cells.verdict.values.ravel().tolist() == ["contractive", "diverged"]
    assert float(cells.observed.max()) > 100
    (axes,) = plot.observables(cells).axes
    assert axes.get_ylim()[1] < 1 and [line.get_marker() for line in axes.lines].count("x") == 1
    panels = plot.paths(cells).axes
    assert all(max(axes.collections[0].get_clim()) < 2 for axes in panels)
    assert ["diverged" in axes.get_title() for axes in panels] == [False] * 12 + [True] * 12
    assert max(plot.paths(cells.isel(dt=1)).axes[0].collections[0].get_clim()) > 10


def test_a_sample_of_panels_takes_those_that_were_measured(studied):
    measured = studied.scheme == "exponential_euler"
    names = "stationary_ms", "stationary_spectrum", "stationary_density"
    figure = plot.invariant_measure(studied.assign({n: studied[n].where(measured) for n in names}), size=3.3)
    assert "panels" in figure.get_suptitle() and all(axes.lines and not axes.texts for axes in figure.axes)


@pytest.mark.parametrize("dpi", [72, 110, 300])
def test_a_layout_holds_at_any_resolution(dpi, square):
    figure = plot.safe_steps(square.isel(sigma=0), size=3.3)
    figure.set_dpi(dpi)
    assert_legible(figure)


def test_a_selection_that_cannot_be_drawn_says_why(dataset):
    with pytest.raises(SweepError, match="Set save_paths"):
        plot.paths(dataset.drop_vars("u_path"))
    with pytest.raises(SweepError, match="holds no cell"):
        plot.decay(dataset.sel(theta=slice(2, 3)))
