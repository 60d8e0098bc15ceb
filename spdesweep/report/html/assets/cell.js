// The chosen cell: its words, its curves and its numbers.
const [BLUE, ORANGE] = ["#0072b2", "#d55e00"];
const rowOf = (name, index, length) => Array.from(curves[name].subarray(index * length, (index + 1) * length));
const pointsOf = (...columns) => columns[0].map((_, index) => columns.map((column) => column[index]));
const inDecades = (points) => points.map(([time, ...logarithms]) => [time, ...logarithms.map((own) => own / Math.LN10)]);
const isKnown = (name, cell) => name in numbers && !Number.isNaN(numberOf(name, cell));

function evidence(cell) {
  if (!isKnown("long_rate", cell)) return "";
  return `The long-run rate is ${withError("long_rate", cell)}, at step ${shown("steps_used", cell)} of ${shown("paths_used", cell)} pairs.`;
}

function failure(cell) {
  const step = `step ${shown("steps_used", cell)}`;
  if (!isKnown("failure_time", cell)) return `It failed in ${step} of a follow-up or a study. The window itself ran to its end.`;
  const share = `${Number((100 * numberOf("failed_share", cell)).toPrecision(3))}% of the pairs had failed by the window's end`;
  const rare = "It was a pair that resampling had favoured, as such pairs carry the mean square";
  return `It failed in ${step} of its window. ${numberOf("failed_share", cell) > 0 ? share : rare}.`;
}

const MOMENTS = {
  bounded: "The solution's mean square stays bounded under this scheme.",
  unbounded: "The solution's mean square is unbounded under this scheme.",
  unknown: "Whether the solution's mean square stays bounded under this scheme is not known.",
};

function ofStudies(cell) {
  const said = (name, text) => (isKnown(name, cell) ? `${text} ${withError(name, cell)}.` : "");
  const equation = words.equation_verdict?.[cell];
  const onMesh = data.isOfEquation ? "" : ", on this mesh,";
  return [
    equation ? `The equation itself${onMesh} is ${spoken(equation)}.` : "",
    MOMENTS[words.moments[cell]],
    said("relative_error", "The largest error over time, as a share of the solution's spread, is"),
    said("space_error", "The mesh alone gives an absolute error at the last time of"),
    said("space_order", "Its order in Δx is"),
    said("lyapunov", "The top Lyapunov exponent is"),
  ];
}

function drawObservables(cell, time) {
  const figures = data.observables.map((name) => {
    const [mean, error] = [`observed_final[${name}]`, `observed_error[${name}]`];
    const last = isKnown(mean, cell) ? `: at the end ${withError(mean, cell)}` : "";
    const off = isKnown(error, cell) ? `, off by ${withError(error, cell)}` : "";
    return element("figure", element("figcaption", `The mean of ${name}${last}${off}`), shape("svg", {}));
  });
  byId("observables").replaceChildren(...figures);
  figures.forEach((figure, index) => {
    const rows = ["observed", "observed_se"].map((name) => rowOf(name, cell * figures.length + index, data.samples));
    drawChart(figure.lastChild, "mean", [[BLUE, pointsOf(time, ...rows)]]);
  });
}

function drawNumbers(cell) {
  const proof = (holds) => (holds ? "; its proof holds here" : "; its proof does not hold here");
  const remarks = {
    alpha: proof(words.alpha_valid[cell]),
    gamma: proof(words.gamma_valid[cell]),
    sharp_factor: words.sharp_global[cell] ? "; proven for all states" : "; from constants met along the paths",
  };
  const names = data.listed.filter((name) => !(name.endsWith("_se") && name.slice(0, -3) in numbers));
  const remark = (name) => (name in remarks ? (isKnown(name, cell) ? remarks[name] : "; not covered") : "");
  fillTable("cell", ["Variable", "Value ± standard error", "Meaning"], names.map((name) => [name, withError(name, cell), data.meanings[name] + remark(name)]));
}

function drawCell() {
  const cell = indexOf(chosen);
  const time = rowOf("time", indexOf(chosen, data.timeDims), data.samples);
  const recorded = pointsOf(time, rowOf("log_ms_gap", cell, data.samples), rowOf("log_ms_gap_se", cell, data.samples));
  const thinned = (stem, index) => pointsOf(...["time", "gap"].map((name) => rowOf(`${stem}_${name}`, index, data.thinnedSamples)));
  const leg = (index) => thinned("follow_up", 2 * cell + index);
  const beforeFailure = thinned("before_failure", cell);
  const isReplayed = Number.isFinite(beforeFailure[0][0]);
  const hasFailed = data.failed.includes(words.verdict[cell]);
  const later = hasFailed && !isKnown("failure_time", cell) ? numberOf("steps_used", cell) * curves.step[cell] : NaN;
  byId("curve-title").textContent = isKnown("failure_time", cell) ? "The window, up to the failure" : "The window, with its 95% band";
  drawChart(byId("curve"), "log₁₀ E‖U−Y‖²", [[BLUE, inDecades(isReplayed ? beforeFailure : recorded)]], numberOf("failure_time", cell));
  drawChart(byId("state"), "log₁₀ E‖U‖²", [[BLUE, pointsOf(time, rowOf("ms_state", cell, data.samples).map(Math.log10))]]);
  drawChart(byId("follow-up"), "log₁₀ E‖U−Y‖²", [[BLUE, inDecades(leg(0))], [ORANGE, inDecades(leg(1))]], later);
  drawObservables(cell, time);
  const others = DIMS.filter((dim) => !spanned().includes(dim) && usable(dim) && (axes[dim].length > 1 || ["model", "scheme"].includes(dim)));
  byId("cell-title").textContent = [...others.map((dim) => settingOf(dim)), titleAt(...spanned().map((dim) => chosen[dim]))].join(", ") + (data.hasTiedSteps ? ` (Δt = ${words.step_label[cell]})` : "");
  const notes = ["error", "study_note"].map((name) => words[name]?.[cell]);
  byId("advice").textContent = [evidence(cell), words.advice[cell], hasFailed ? failure(cell) : "", ...ofStudies(cell), ...notes, words.theory_note[cell]].filter(Boolean).join(" ");
  drawNumbers(cell);
}
