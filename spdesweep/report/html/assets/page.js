// The selectors, the answers and the address, which holds the view.
const LINE_DIMS = DIMS.filter((dim) => dim !== "dt");
const PARAMETERS = DIMS.slice(2, DIMS.indexOf("sigma"));
const SECTIONS = [...document.querySelectorAll("details")];
const INCONCLUSIVE = countedCells().filter((cell) => words.verdict[cell] === "inconclusive");
let legend = [];

function addSelectors(id, dims) {
  for (const dim of dims.filter((dim) => axes[dim].length > 1)) {
    const select = element("select", ...axes[dim].map((label, index) => new Option(label, index)));
    select.name = dim;
    select.onchange = () => choose({ [dim]: Number(select.value) });
    byId(id).append(element("label", nameOf(dim), select));
  }
}

function addMapSelector() {
  const spans = [...data.spans.entries()].filter(([, span]) => axes[span[0]].length > 1);
  const select = element("select", ...spans.map(([index, span]) => new Option(span.map(nameOf).join(" and "), index)));
  select.name = "across";
  select.onchange = () => {
    wantedSpan = Number(select.value);
    choose();
  };
  if (spans.length > 1) byId("selectors").append(element("label", "Map over", select));
}

function drawAnswer() {
  const problem = indexOf(chosen, ["model", "noise"]);
  const { equation, lead, steps, findings, trust } = data.problems[problem];
  const settings = [...PARAMETERS, "sigma"].map((dim) => settingOf(dim)).join(", ");
  byId("equation").textContent = [...equation, `  shown: ${settings}`].join("\n");
  // page.py has escaped all text in this markup.
  for (const [id, markup] of Object.entries({ answer: lead, steps: steps[chosen.dx], findings, trust })) byId(id).innerHTML = markup;
  byId("trust").parentElement.hidden = !trust;
  for (const figure of document.querySelectorAll("#pictures figure")) figure.hidden = Number(figure.dataset.problem) !== problem;
}

function drawChoices() {
  const rows = data.choices.tables[indexOf(chosen, data.choices.dims)];
  const head = ["Scheme", "Cell", "Largest error", "Cost", "Standing"];
  const named = ({ texts: [scheme, ...rest], place }) => {
    const button = Object.assign(element("button", scheme), { onclick: () => choose(place) });
    return [place ? button : scheme, ...rest];
  };
  fillTable("choices", head, rows.map(named)).forEach((row, index) => row.classList.toggle("best", rows[index].texts.at(-1).startsWith("★")));
  const settings = data.choices.dims.filter((dim) => dim in data.symbols).map((dim) => settingOf(dim));
  byId("compared").firstChild.textContent = `Each scheme's cheapest cell that qualifies, or else its most accurate, at ${settings.join(", ")}:`;
}

function drawSafeSteps() {
  const anyTheta = data.hasTheta.includes(true);
  const columns = anyTheta ? range("theta") : [0];
  const rows = range("model").flatMap((model) => range("noise").flatMap((noise) => range("scheme").map((scheme) => {
    const steps = columns.map((theta) => {
      if (theta && !data.hasTheta[scheme]) return "";
      return words.safe_step[indexOf({ ...chosen, model, noise, scheme, theta }, LINE_DIMS)] + (anyTheta && !data.hasTheta[scheme] ? " (has no θ)" : "");
    });
    return [[axes.model[model], settingOf("noise", noise), axes.scheme[scheme]].join(", "), ...steps];
  })));
  fillTable("safe", ["Model, noise and scheme", ...(anyTheta ? range("theta").map((theta) => settingOf("theta", theta)) : ["Safe Δt"])], rows);
}

// Values, not positions, so that an address still holds after the sweep is extended.
function writeAddress() {
  const view = DIMS.filter((dim) => axes[dim].length > 1).map((dim) => [dim, data.values[dim][chosen[dim]]]);
  const open = SECTIONS.filter((section) => section.open).map((section) => section.id).join(" ");
  history.replaceState(null, "", `#${new URLSearchParams([...view, ["map", data.spans[wantedSpan].join(" ")], ...(open ? [["open", open]] : [])])}`);
}

function readAddress() {
  const view = new URLSearchParams(location.hash.slice(1));
  const unknown = [];
  for (const dim of DIMS) {
    const given = view.get(dim);
    const index = data.values[dim].findIndex((value) => given && value === (dim in data.symbols ? Number(given) : given));
    chosen[dim] = index < 0 ? data.first[dim] : index;
    if (index < 0 && given !== null) unknown.push(`The link asks for ${nameOf(dim)} = ${given}, which this page does not hold. It shows ${settingOf(dim)}.`);
  }
  const strange = [...view.keys()].filter((key) => ![...DIMS, "map", "open"].includes(key));
  byId("unknown").textContent = [...unknown, ...strange.map((key) => `The link names ${key}, which is no axis of this sweep.`)].join(" ");
  wantedSpan = Math.max(0, data.spans.findIndex((span) => span.join(" ") === view.get("map")));
  for (const section of SECTIONS) section.open = (view.get("open") ?? "").split(" ").includes(section.id);
  draw();
}

function draw() {
  for (const select of document.querySelectorAll("select")) {
    select.value = select.name === "across" ? spanIndex() : chosen[select.name];
    select.parentElement.hidden = !usable(select.name);
    if (select.name === "across") for (const option of select.options) option.disabled = !isUsable(data.spans[option.value]);
  }
  drawAnswer();
  if (data.choices) drawChoices();
  drawSafeSteps();
  drawCell();
  legend = drawMap(choose);
}

function choose(changes = {}) {
  Object.assign(chosen, changes);
  byId("unknown").textContent = "";
  draw();
  writeAddress();
}

function addControls() {
  byId("map").onkeydown = (event) => {
    const move = event.altKey || event.ctrlKey || event.metaKey ? null : movedBy(event.key);
    if (!move) return;
    event.preventDefault();
    choose(move);
  };
  Object.assign(byId("next-inconclusive"), {
    hidden: !INCONCLUSIVE.length,
    textContent: `Next inconclusive cell (${INCONCLUSIVE.length})`,
    onclick: () => choose(placeOf(INCONCLUSIVE.find((cell) => cell > indexOf(chosen)) ?? INCONCLUSIVE[0])),
  });
  byId("save-svg").onclick = () => saveText("map.svg", mapToSave(legend), "image/svg+xml");
  byId("save-png").onclick = () => savePng(mapToSave(legend));
  byId("save-csv").onclick = saveCsv;
  for (const section of SECTIONS) section.firstElementChild.onclick = () => setTimeout(writeAddress);
  window.onhashchange = readAddress;
  window.onresize = draw;
  // A closed section would be left off the paper.
  window.onbeforeprint = () => SECTIONS.forEach((section) => (section.open = true));
  window.onafterprint = readAddress;
}

addSelectors("safe-selectors", [...PARAMETERS, "sigma", "dx"]);
addSelectors("selectors", ["model", "noise", ...PARAMETERS, "sigma", "scheme", "dx", "theta", "dt"]);
addMapSelector();
addControls();
byId("compared").hidden = !data.choices;
byId("whole").hidden = data.problems.length === 1;
readAddress();
document.body.dataset.ready = "true";
