// The selectors, the chosen cell and the tables.
const LINE_DIMS = DIMS.filter((dim) => dim !== "dt");

function fillTable(id, head, rows) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  byId(id).replaceChildren(element("thead", row("th", head)), element("tbody", ...rows.map((cells) => row("td", cells))));
}

function addSelectors(id, dims) {
  for (const dim of dims.filter((dim) => axes[dim].length > 1)) {
    const select = element("select", ...axes[dim].map((label, index) => new Option(label, index)));
    select.name = dim;
    select.onchange = () => choose({ [dim]: Number(select.value) });
    byId(id).append(element("label", nameOf(dim), select));
  }
}

// `next` is the first verdict that is not contractive. A thinned page may have left it out.
function safeStep(safe, next, unsafe) {
  const isOpen = data.undecided.includes(next);
  if (Number.isNaN(safe)) return isOpen ? "undecided" : "none";
  return (isOpen || Number.isNaN(unsafe) ? "≥ " : "") + shown(safe, 3) + (isOpen ? ", then undecided" : "");
}

function drawSafeSteps() {
  const anyTheta = data.hasTheta.includes(true);
  const columns = anyTheta ? range("theta") : [0];
  const rows = range("model").flatMap((model) => range("noise").flatMap((noise) => range("scheme").map((scheme) => {
    const steps = columns.map((theta) => {
      if (theta && !data.hasTheta[scheme]) return "";
      const line = indexOf({ ...chosen, model, noise, scheme, theta }, LINE_DIMS);
      const remark = anyTheta && !data.hasTheta[scheme] ? " (has no θ)" : "";
      const verdicts = range("dt").map((dt) => values.verdict[indexOf({ ...chosen, model, noise, scheme, theta, dt })]);
      return safeStep(values.dt_safe[line], verdicts.find((verdict) => verdict !== "contractive"), values.dt_unsafe[line]) + remark;
    });
    return [axes.model[model], axes.noise[noise], axes.scheme[scheme], ...steps];
  })));
  fillTable("safe", ["Model", "Noise", "Scheme", ...(anyTheta ? axes.theta.map((theta) => `θ = ${theta}`) : ["Safe Δt"])], rows);
}

function evidence(cell) {
  const [rate, error, steps, pairs] = ["long_rate", "long_rate_se", "steps_used", "paths_used"].map((name) => values[name][cell]);
  if (Number.isNaN(rate)) return "";
  const measured = `The long-run rate is ${shown(rate, 3)} ± ${shown(error, 1)}, from ${steps} steps of ${pairs} pairs.`;
  return values.verdict[cell] !== "contractive" ? measured : `${measured} A white perturbation fell below its initial size in any one unknown, so no mode lasts.`;
}

function drawCell() {
  const cell = indexOf(chosen);
  const row = (name, index, length) => Array.from(values[name].subarray(index * length, (index + 1) * length));
  const points = (...columns) => columns[0].map((_, index) => columns.map((column) => column[index]));
  const leg = (index) => points(...["follow_up_time", "follow_up_gap"].map((name) => row(name, 2 * cell + index, data.followUpSamples)));
  const recorded = points(row("time", indexOf(chosen, data.timeDims), data.samples), row("log_ms_gap", cell, data.samples), row("log_ms_gap_se", cell, data.samples));
  drawChart("curve", "time", [["#0072b2", recorded]]);
  drawChart("follow-up", "time", [["#0072b2", leg(0)], ["#d55e00", leg(1)]]);
  byId("equation").textContent = data.equations[indexOf(chosen, ["model", "noise"])].join("\n");
  byId("cell-title").textContent = titleAt(chosen[across()], chosen.dt);
  byId("advice").textContent = [evidence(cell), ...["advice", "error", "theory_note", "study_note"].map((name) => values[name]?.[cell])].join(" ");
  const proof = (holds) => (holds ? "; its proof holds here" : "; its proof does not hold here");
  const remarks = {
    alpha: proof(values.alpha_valid[cell]),
    gamma: proof(values.gamma_valid[cell]),
    sharp_factor: values.sharp_global[cell] ? "; proven for all states" : "; from constants met along the paths",
  };
  fillTable("cell", ["Variable", "Value", "Meaning"], Object.entries(data.meanings).map(
    ([name, meaning]) => [name, shown(values[name][cell], 6), meaning + (name in remarks && Number.isNaN(values[name][cell]) ? "; not covered" : remarks[name] ?? "")],
  ));
}

function choose(changes = {}) {
  Object.assign(chosen, changes);
  for (const select of document.querySelectorAll("select")) {
    select.value = select.name === "across" ? across() : chosen[select.name];
    select.parentElement.hidden = !usable(select.name);
  }
  document.querySelector("option[value=theta]")?.toggleAttribute("disabled", !usable("theta"));
  drawSafeSteps();
  drawCell();
  drawMap(choose);
}

function addMapSelector() {
  const dims = MAP_DIMS.filter((dim) => axes[dim].length > 1);
  const select = element("select", ...dims.map((dim) => new Option(nameOf(dim), dim)));
  select.name = "across";
  select.onchange = () => {
    wanted = select.value;
    choose();
  };
  if (dims.length > 1) byId("selectors").append(element("label", "Map over", select));
}

const PARAMETERS = DIMS.slice(2, DIMS.indexOf("sigma"));
addSelectors("safe-selectors", [...PARAMETERS, "sigma", "dx"]);
addSelectors("selectors", ["model", "noise", ...PARAMETERS, "sigma", "scheme", "dx", "theta", "dt"]);
addMapSelector();
choose();
window.onresize = () => choose();
document.body.dataset.ready = "true";
