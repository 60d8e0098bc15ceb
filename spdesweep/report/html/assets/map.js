// The map of verdicts, over two axes, with the edges that the figures have.
let wantedSpan = 0;
const isUsable = (span) => span.every((dim) => usable(dim));
const spanIndex = () => (isUsable(data.spans[wantedSpan]) ? wantedSpan : data.spans.findIndex(isUsable));
const spanned = () => data.spans[spanIndex()];

const placeAt = (column, row) => ({ [spanned()[0]]: column, [spanned()[1]]: row });
const cellAt = (column, row) => indexOf({ ...chosen, ...placeAt(column, row) });
const titleAt = (column, row) => `${settingOf(spanned()[0], column)}, ${settingOf(spanned()[1], row)}: ${spoken(words.verdict[cellAt(column, row)])}`;
const cellsWhere = (test) => range(spanned()[0]).flatMap((x) => range(spanned()[1]).map((y) => [x, y])).filter(([x, y]) => test(cellAt(x, y)));

const isPassed = (cell) => Object.values(signs).some((own) => own[cell] > 0);
const MARKS = [
  ["×", data.marks.x, (cell) => data.notContracting.includes(words.verdict[cell]) && isPassed(cell)],
  ["○", data.marks.o, (cell) => words.verdict[cell] === "contractive" && signs.linear_rate[cell] < 0],
  ["★", "recommended", (cell) => words.recommended?.[cell]],
];
const OVERLAYS = [
  ["proven", data.proven.colour, data.proven.label, (cell) => signs.sharp_factor[cell] > 0 && words.sharp_global[cell]],
  ["rare", "url(#hatching)", data.rareBlowUp.label, (cell) => words.rare_blow_up[cell]],
];
const DASHES = { solid: "none", dashed: "6 4", dotted: "2 3", dashdot: "8 3 2 3" };

// Returns a theory's lines in this panel, with cell k of an axis at k.
function edgesOf(theory) {
  const { panels, lengths, points } = edges[spanIndex()][theory];
  const panel = indexOf(chosen, DIMS.filter((dim) => !spanned().includes(dim)));
  const lines = [];
  for (let line = 0, first = 0; line < panels.length; first += lengths[line++]) {
    const point = (_, k) => [0, 1].map((axis) => points[2 * (first + k) + axis] / data.edgeUnits);
    if (panels[line] === panel) lines.push(Array.from({ length: lengths[line] }, point));
  }
  return lines;
}

// Draws a line of pixels, with ticks on the side that the theory passes.
function tickedLine(points, { colour, dash, spacing }, name) {
  let [ticks, next] = ["", spacing];
  points.slice(1).forEach(([x, y], k) => {
    const [dx, dy] = [x - points[k][0], y - points[k][1]];
    const length = Math.hypot(dx, dy);
    for (; next < length; next += 2 * spacing) {
      ticks += `M${points[k][0] + (next * dx) / length} ${points[k][1] + (next * dy) / length}l${(6 * dy) / length} ${(-6 * dx) / length}`;
    }
    next -= length;
  });
  const look = { fill: "none", stroke: colour, "stroke-width": 2 };
  return shape("g", {}, shape("polyline", { class: name, points: points.join(" "), "stroke-dasharray": DASHES[dash], ...look }), shape("path", { d: ticks, ...look }));
}

// Says where a theory stands in this panel, above all why it has no edge.
function standingOf(name) {
  const [passed, failed, missing] = [1, -1, 0].map((sign) => cellsWhere((cell) => signs[name][cell] === sign));
  const { scope } = data.theories[name];
  const reason = missing.map((cell) => words[`why_no_${name}`][cellAt(...cell)]).find(Boolean) ?? scope;
  if (!passed.length && !failed.length) return `Not defined here. ${reason}`;
  const where = missing.length ? " in which it is defined" : "";
  const unproved = passed.filter((cell) => words[data.proofs[name]]?.[cellAt(...cell)] === false).length;
  const proof = !unproved ? "" : unproved < passed.length ? ", partly beyond its proof" : ", beyond its proof";
  const standing = !passed.length ? `It passes no cell${where}` : !failed.length ? `It passes every cell${where}` : "It passes on the ticked side";
  return `${standing}${proof}.` + (missing.length ? ` It is not defined in ${missing.length} of these cells. ${reason}` : "");
}

// Returns the legend's entries, each as its key, its term and what that means.
function drawMap(choose) {
  const [across, up] = spanned();
  const share = (dim, index) => (index + 0.5) / axes[dim].length;
  const ticks = (dim) => data.ticks[dim].map((index) => [share(dim, index), axes[dim][index]]);
  const picture = byId("map");
  const { x, y } = frame(picture, [nameOf(across), ticks(across)], [nameOf(up), ticks(up)]);
  const place = (column, row) => [x(share(across, column)), y(share(up, row))];
  const size = { width: Math.max(0, place(1, 0)[0] - place(0, 0)[0]), height: Math.max(0, place(0, 0)[1] - place(0, 1)[1]) };
  const box = (column, row, look, ...children) => {
    const [x, y] = place(column - 0.5, row + 0.5);
    return shape("rect", { x, y, ...size, ...look }, ...children);
  };
  const legend = [];
  for (const [verdict, { colour: fill, meaning }] of Object.entries(data.verdicts)) {
    const cells = cellsWhere((cell) => words.verdict[cell] === verdict);
    for (const [column, row] of cells) {
      const area = box(column, row, { fill, class: "cell", "shape-rendering": "crispEdges" }, shape("title", {}, titleAt(column, row)));
      area.onclick = () => {
        choose(placeAt(column, row));
        byId("explanation").scrollIntoView({ block: "nearest" });
      };
      picture.append(area);
    }
    if (cells.length) legend.push([shape("rect", { width: 22, height: 14, fill, stroke: "#999" }), spoken(verdict), `${meaning}.`]);
  }
  const stripe = shape("path", { d: "M0 0V5", stroke: data.rareBlowUp.colour, "stroke-width": 1.2 });
  picture.append(shape("pattern", { id: "hatching", width: 5, height: 5, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" }, stripe));
  for (const [name, fill, label, test] of OVERLAYS) {
    const cells = cellsWhere(test);
    picture.append(...cells.map((cell) => box(...cell, { fill, class: name, "shape-rendering": "crispEdges" })));
    const key = [data.verdicts.contractive.colour, fill].map((own) => shape("rect", { width: 22, height: 14, fill: own, stroke: "#999" }));
    if (cells.length) legend.push([shape("g", {}, ...key), label, ""]);
  }
  for (const [name, theory] of Object.entries(data.theories)) {
    picture.append(...edgesOf(name).map((line) => tickedLine(line.map((point) => place(...point)), theory, `edge ${name}`)));
    legend.push([tickedLine([[0, 9], [22, 9]], theory, ""), theory.label, `${theory.meaning}. ${standingOf(name)}`]);
  }
  for (const [mark, meaning, test] of MARKS) {
    const markAt = ([x, y]) => shape("text", { x, y: y + 4, "text-anchor": "middle" }, mark);
    const cells = cellsWhere(test);
    picture.append(...cells.map((cell) => markAt(place(...cell))));
    if (cells.length) legend.push([markAt([11, 7]), meaning, ""]);
  }
  picture.append(box(chosen[across], chosen[up], { class: "chosen", fill: "none", stroke: "#c00", "stroke-width": 3 }));
  byId("legend").replaceChildren(
    ...legend.map(([key, term, meaning]) => element("li", shape("svg", { width: 24, height: 14 }, key), element("span", element("b", term), meaning && `: ${meaning}`))),
  );
  return legend;
}

// Returns the cell to which a key leads from the chosen one, if it leads to any.
function movedBy(key) {
  const [across, up] = spanned();
  const moves = { ArrowLeft: [across, -1], ArrowRight: [across, 1], ArrowDown: [up, -1], ArrowUp: [up, 1] };
  const [dim, steps] = { ...moves, Home: [across, -Infinity], End: [across, Infinity], PageDown: [up, -Infinity], PageUp: [up, Infinity] }[key] ?? [];
  return dim && { [dim]: Math.min(Math.max(chosen[dim] + steps, 0), axes[dim].length - 1) };
}
