const data = JSON.parse(document.getElementById("data").textContent);
const axes = data.axes;
const DIMS = Object.keys(axes);
const LINE_DIMS = DIMS.filter((dim) => dim !== "dt");
const PLOT_OPTIONS = { responsive: true, displayModeBar: false };
const byId = (id) => document.getElementById(id);

async function unpack(text, Type) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let index = 0; index < binary.length; index++) bytes[index] = binary.charCodeAt(index);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Type(await new Response(stream).arrayBuffer());
}

const values = {};
for (const [name, text] of Object.entries(data.doubles)) values[name] = await unpack(text, Float64Array);
for (const [name, text] of Object.entries(data.singles)) values[name] = await unpack(text, Float32Array);
for (const [name, { words, codes }] of Object.entries(data.words)) {
  values[name] = Array.from(await unpack(codes, Uint16Array), (code) => words[code]);
}

const chosen = Object.fromEntries(DIMS.map((dim) => [dim, 0]));
chosen.theta = axes.theta.length - 1;
chosen.dt = Math.floor(axes.dt.length / 2);

// The axis that the map is drawn over, beside Δt.
const MAP_DIMS = [...new Set(["theta", "dx", ...Object.keys(data.symbols)])].filter((dim) => dim !== "dt");
const usable = (dim) => dim !== "theta" || data.hasTheta[chosen.scheme];
let wanted = null;
const across = () => [wanted, ...MAP_DIMS.filter((dim) => axes[dim].length > 1), ...MAP_DIMS].find((dim) => dim && usable(dim));

const indexOf = (place, dims = DIMS) => dims.reduce((index, dim) => index * axes[dim].length + place[dim], 0);
const nameOf = (dim) => data.symbols[dim] ?? dim[0].toUpperCase() + dim.slice(1);
const spoken = (verdict) => verdict.replace("_", " ");
const range = (dim) => [...axes[dim].keys()];

function shown(number, digits = 6) {
  if (Number.isNaN(number)) return "–";
  if (!Number.isFinite(number)) return number > 0 ? "∞" : "−∞";
  const rounded = Number(number.toPrecision(digits));
  return rounded && (Math.abs(rounded) < 1e-4 || Math.abs(rounded) >= 1e7) ? rounded.toExponential() : String(rounded);
}

// Text always enters the page as text nodes, never as markup.
function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function fillTable(id, head, rows) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  byId(id).replaceChildren(element("thead", row("th", head)), element("tbody", ...rows.map((cells) => row("td", cells))));
}

function addSelectors(id, dims) {
  for (const dim of dims) {
    const select = element("select", ...axes[dim].map((label, index) => new Option(label, index)));
    select.name = dim;
    select.onchange = () => {
      chosen[dim] = Number(select.value);
      draw();
    };
    byId(id).append(element("label", nameOf(dim), select));
  }
}

function drawSafeSteps() {
  const anyTheta = data.hasTheta.includes(true);
  const columns = anyTheta ? range("theta") : [0];
  const rows = range("model").flatMap((model) => range("noise").flatMap((noise) => range("scheme").map((scheme) => {
    const steps = columns.map((theta) => {
      if (theta && !data.hasTheta[scheme]) return "";
      const line = indexOf({ ...chosen, model, noise, scheme, theta }, LINE_DIMS);
      const remark = anyTheta && !data.hasTheta[scheme] ? " (has no θ)" : "";
      if (Number.isNaN(values.dt_safe[line])) return "none" + remark;
      return (Number.isNaN(values.dt_unsafe[line]) ? "≥ " : "") + shown(values.dt_safe[line], 3) + remark;
    });
    return [axes.model[model], axes.noise[noise], axes.scheme[scheme], ...steps];
  })));
  fillTable("safe", ["Model", "Noise", "Scheme", ...(anyTheta ? axes.theta.map((theta) => `θ = ${theta}`) : ["Safe Δt"])], rows);
}

const cellAt = (x, dt) => indexOf({ ...chosen, [across()]: x, dt });
const titleAt = (x, dt) => `${nameOf(across())} = ${axes[across()][x]}, Δt = ${axes.dt[dt]}: ${spoken(values.verdict[cellAt(x, dt)])}`;
const cellsWhere = (test) => range(across()).flatMap((x) => range("dt").map((y) => [x, y])).filter(([x, y]) => test(cellAt(x, y)));

// The edge of the cells that a test passes, drawn a little inside them so that edges can run side by side.
function outline([name, style], rank) {
  const passing = cellsWhere((cell) => values[name][cell] < (name === "linear_rate" ? 0 : 1));
  const members = new Set(passing.map(String));
  const has = (x, y) => members.has(`${x},${y}`);
  const [insetX, insetY] = [across(), "dt"].map((dim) => Math.min(0.1, 0.009 * axes[dim].length) * (rank + 0.7));
  const trace = { x: [], y: [], mode: "lines", hoverinfo: "skip" };
  for (const [x, y] of passing) {
    for (const [nx, ny] of [[1, 0], [-1, 0], [0, 1], [0, -1]].filter(([nx, ny]) => !has(x + nx, y + ny))) {
      for (const [ax, ay] of [[ny, nx], [-ny, -nx]]) {
        const corner = !has(x + ax, y + ay) ? -1 : has(x + ax + nx, y + ay + ny) ? 1 : 0;
        trace.x.push(x + nx * (0.5 - insetX) + ax * (0.5 + corner * insetX));
        trace.y.push(y + ny * (0.5 - insetY) + ay * (0.5 + corner * insetY));
      }
      trace.x.push(null);
      trace.y.push(null);
    }
  }
  const dash = { dashed: "6px,4px", dotted: "2px,3px", dashdot: "8px,3px,2px,3px" }[style.dash];
  return { ...trace, line: { color: style.colour, width: 2, dash } };
}

const MARKS = [
  ["/", "proof of α does not hold", (cell) => !values.alpha_valid[cell] && !Number.isNaN(values.alpha[cell]), -0.18],
  ["○", "scheme invents contractivity", (cell) => values.scheme_effect[cell] === "invents", 0.15],
  ["×", "scheme destroys contractivity", (cell) => values.scheme_effect[cell] === "destroys", 0.15],
  ...(values.recommended ? [["★", "recommended", (cell) => values.recommended[cell], 0]] : []),
];

function marks([text, , test, offset]) {
  const cells = cellsWhere(test);
  return { x: cells.map(([x]) => x + offset), y: cells.map(([, y]) => y), mode: "text", text, hoverinfo: "skip", textfont: { color: "#222" } };
}

function mapAxis(dim, most) {
  const tickvals = range(dim).filter((index) => index % Math.ceil(axes[dim].length / most) === 0);
  const ticktext = tickvals.map((index) => axes[dim][index]);
  const fixed = { range: [-0.5, axes[dim].length - 0.5], fixedrange: true, showgrid: false, zeroline: false };
  return { title: { text: nameOf(dim) }, tickvals, ticktext, automargin: true, ...fixed };
}

function drawMap() {
  const verdicts = Object.keys(data.colours);
  const grid = (value) => range("dt").map((dt) => range(across()).map((x) => value(x, dt)));
  const heatmap = {
    type: "heatmap", xgap: 1, ygap: 1, showscale: false, zmin: 0, zmax: verdicts.length - 1,
    z: grid((x, dt) => verdicts.indexOf(values.verdict[cellAt(x, dt)])),
    text: grid(titleAt),
    hovertemplate: "%{text}<extra></extra>",
    colorscale: verdicts.map((verdict, index) => [index / (verdicts.length - 1), data.colours[verdict]]),
  };
  const frame = { type: "rect", x0: chosen[across()] - 0.5, x1: chosen[across()] + 0.5, y0: chosen.dt - 0.5, y1: chosen.dt + 0.5, line: { color: "#c00", width: 3 } };
  const layout = { margin: { l: 70, r: 8, t: 8, b: 44 }, xaxis: mapAxis(across(), 6), yaxis: mapAxis("dt", 12), showlegend: false, shapes: [frame] };
  return Plotly.react("map", [heatmap, ...Object.entries(data.outlines).map(outline), ...MARKS.map(marks)], layout, PLOT_OPTIONS);
}

function drawLegend() {
  const entry = (label, css, text = "") => {
    const key = element("i", text);
    key.style.cssText = css;
    return element("span", key, label);
  };
  const present = new Set(values.verdict);
  byId("legend").append(
    ...Object.entries(data.colours).filter(([verdict]) => present.has(verdict))
      .map(([verdict, colour]) => entry(`measured: ${spoken(verdict)}`, `height:12px;border:1px solid #999;background:${colour}`)),
    ...Object.values(data.outlines).map(({ label, colour, dash }) => entry(`inside: ${label}`, `border-top:2px ${dash.replace("dashdot", "dashed")} ${colour}`)),
    ...MARKS.map(([text, label]) => entry(label, "", text)),
    entry("the cell shown; click another", "height:9px;border:2px solid #c00"),
  );
}

function drawCell() {
  const cell = indexOf(chosen);
  const row = (name, index) => Array.from(values[name].subarray(index * data.samples, (index + 1) * data.samples));
  const [x, gap, error] = [row("time", chosen.dt), row("log_ms_gap", cell), row("log_ms_gap_se", cell)];
  const curve = (sign) => gap.map((value, index) => (value + sign * 1.96 * (error[index] || 0)) / Math.LN10);
  const band = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  const mode = gap.filter(Number.isFinite).length < 10 ? "lines+markers" : "lines";
  Plotly.react("curve", [
    { ...band, y: curve(-1) },
    { ...band, y: curve(1), fill: "tonexty", fillcolor: "#0072b240" },
    { x, y: curve(0), mode, line: { color: "#0072b2" }, hovertemplate: "t = %{x}: %{y:.4f}<extra></extra>" },
  ], {
    margin: { l: 60, r: 16, t: 8, b: 44 }, showlegend: false,
    xaxis: { title: { text: "time, in the window" }, exponentformat: "power", zeroline: false },
    yaxis: { title: { text: "log₁₀ E‖U−Y‖², with 95% band" }, zeroline: false, automargin: true },
  }, PLOT_OPTIONS);
  byId("cell-title").textContent = titleAt(chosen[across()], chosen.dt);
  byId("advice").textContent = `${values.advice[cell]} ${values.error[cell]} ${values.theory_note[cell]} ${values.study_note?.[cell] ?? ""}`;
  const proof = (holds) => (holds ? "; its proof holds here" : "; its proof does not hold here");
  const remarks = {
    alpha: proof(values.alpha_valid[cell]),
    gamma: proof(values.gamma_valid[cell]),
    sharp_factor: values.sharp_global[cell] ? "; proven for all states" : "; from constants met along the paths",
  };
  fillTable("cell", ["Variable", "Value", "Meaning"], Object.entries(data.meanings).map(
    ([name, meaning]) => [name, shown(values[name][cell]), meaning + (name in remarks && Number.isNaN(values[name][cell]) ? "; not covered" : remarks[name] ?? "")],
  ));
}

async function draw() {
  for (const select of document.querySelectorAll("select")) {
    select.value = select.name === "across" ? across() : chosen[select.name];
    select.parentElement.style.display = usable(select.name) ? "" : "none";
  }
  document.querySelector("option[value=theta]").disabled = !usable("theta");
  drawSafeSteps();
  drawCell();
  await drawMap();
}

function addMapSelector() {
  const select = element("select", ...MAP_DIMS.map((dim) => new Option(nameOf(dim), dim)));
  select.name = "across";
  select.onchange = () => {
    wanted = select.value;
    draw();
  };
  byId("selectors").append(element("label", "Map over", select));
}

const PARAMETERS = DIMS.slice(2, DIMS.indexOf("sigma"));
addSelectors("safe-selectors", [...PARAMETERS, "sigma", "dx"]);
addSelectors("selectors", ["model", "noise", ...PARAMETERS, "sigma", "scheme", "dx", "theta", "dt"]);
addMapSelector();
drawLegend();
await draw();
byId("map").on("plotly_click", ({ points: [point] }) => {
  Object.assign(chosen, { [across()]: point.x, dt: point.y });
  draw();
});
document.body.dataset.ready = "true";
