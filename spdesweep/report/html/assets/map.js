// The map of verdicts, over Δt and one more axis.
const MAP_DIMS = [...new Set(["theta", ...Object.keys(data.symbols).filter((dim) => dim !== "sigma"), "sigma"])].filter((dim) => dim !== "dt");
const usable = (dim) => dim !== "theta" || data.hasTheta[chosen.scheme];
let wanted = null;
const across = () => [wanted, ...MAP_DIMS.filter((dim) => axes[dim].length > 1), ...MAP_DIMS].find((dim) => dim && usable(dim));

const cellAt = (x, dt) => indexOf({ ...chosen, [across()]: x, dt });
const titleAt = (x, dt) => `${nameOf(across())} = ${axes[across()][x]}, ${nameOf("dt")} = ${axes.dt[dt]}: ${spoken(values.verdict[cellAt(x, dt)])}`;
const cellsWhere = (test) => range(across()).flatMap((x) => range("dt").map((y) => [x, y])).filter(([x, y]) => test(cellAt(x, y)));

const passes = (name, cell) => values[name][cell] < (name === "linear_rate" ? 0 : 1);
const expands = (cell) => data.notContracting.includes(values.verdict[cell]);

const MARKS = [
  ["×", "a theory passes, but the cell does not contract", (cell) => expands(cell) && Object.keys(data.outlines).some((name) => passes(name, cell))],
  ["○", "contracts, although the linear rate is not negative", (cell) => values.verdict[cell] === "contractive" && values.linear_rate[cell] >= 0],
  ["★", "recommended", (cell) => values.recommended?.[cell]],
];
const DASHES = { solid: "none", dashed: "6 4", dotted: "2 3", dashdot: "8 3 2 3" };
const strokeOf = ({ colour, dash }) => ({ fill: "none", stroke: colour, "stroke-width": 2, "stroke-dasharray": DASHES[dash] });

// Smooth curves round these cells, by marching squares. Each rank keeps a little further in, so that they can run side by side.
function outline(cells, rank, place) {
  const members = new Set(cells.map(String));
  // Along each axis, [cell, place]: the cells, their copies at the frame, and beyond those no cell.
  const [columns, rows] = [across(), "dt"].map((dim) => {
    const [last, inset] = [axes[dim].length - 1, Math.min(0.1, 0.009 * axes[dim].length) * (rank + 0.7)];
    const end = (cell, at) => [[cell, at], [cell, at], [null, at]];
    return [...end(0, inset - 0.5).reverse(), ...range(dim).map((cell) => [cell, cell]), ...end(last, last + 0.5 - inset)];
  });
  const has = ([i, j]) => members.has(`${columns[i][0]},${rows[j][0]}`);
  const share = 0.56 - 0.05 * rank;
  const between = (inside, outside) => place(...[columns, rows].map((axis, k) => (1 - share) * axis[inside[k]][1] + share * axis[outside[k]][1]));
  const next = new Map();
  for (let i = 0; i + 1 < columns.length; i++) {
    for (let j = 0; j + 1 < rows.length; j++) {
      const corner = (k) => [[i, j], [i + 1, j], [i + 1, j + 1], [i, j + 1]][k % 4];
      for (let first = 0; first < 4; first++) {
        if (has(corner(first)) || !has(corner(first + 1))) continue;
        let last = first + 1;
        while (has(corner(last + 1))) last++;
        next.set(String([corner(first + 1), corner(first)]), [corner(last), corner(last + 1)]);
      }
    }
  }
  let path = "";
  for (let [key] of next) {
    const points = [];
    for (let side; (side = next.get(key)); key = String(side)) {
      next.delete(key);
      points.push(between(...side));
    }
    const middle = (k) => points.at(k - 1).map((value, axis) => (value + points[k % points.length][axis]) / 2);
    path += `M${middle(0)}${points.map((point, k) => `Q${point} ${middle(k + 1)}`).join("")}Z`;
  }
  return path;
}

function drawMap(choose) {
  const share = (dim, index) => (index + 0.5) / axes[dim].length;
  const ticks = (dim) => data.ticks[dim].map((index) => [share(dim, index), axes[dim][index]]);
  const { picture, x, y } = frame("map", [nameOf(across()), ticks(across())], [nameOf("dt"), ticks("dt")]);
  const place = (column, row) => [x(share(across(), column)), y(share("dt", row))];
  const size = { width: Math.max(0, place(1, 0)[0] - place(0, 0)[0]), height: place(0, 0)[1] - place(0, 1)[1] };
  const box = (column, row, look, ...children) => {
    const [x, y] = place(column - 0.5, row + 0.5);
    return shape("rect", { x, y, ...size, ...look }, ...children);
  };
  const legend = [];
  const explain = (text, key) => legend.push(element("span", shape("svg", { width: 24, height: 14 }, key), text));
  for (const [verdict, fill] of Object.entries(data.colours)) {
    const cells = cellsWhere((cell) => values.verdict[cell] === verdict);
    for (const [column, row] of cells) {
      const area = box(column, row, { fill, class: "cell" }, shape("title", {}, titleAt(column, row)));
      area.onclick = () => choose({ [across()]: column, dt: row });
      picture.append(area);
    }
    if (cells.length) explain(spoken(verdict), shape("rect", { width: 22, height: 14, fill, stroke: "#999" }));
  }
  Object.entries(data.outlines).forEach(([name, style], rank) => {
    const cells = cellsWhere((cell) => passes(name, cell));
    picture.append(shape("path", { class: "outline", d: outline(cells, rank, place), ...strokeOf(style) }));
    const isUnproved = cells.some((cell) => values[`${name}_valid`]?.[cellAt(...cell)] === false);
    if (cells.length) explain(`inside: ${style.label}${isUnproved ? ", beyond its proof" : ""}`, shape("path", { d: "M0 7H22", ...strokeOf(style) }));
  });
  for (const [mark, meaning, test] of MARKS) {
    const markAt = ([x, y]) => shape("text", { x, y: y + 4, "text-anchor": "middle" }, mark);
    const cells = cellsWhere(test);
    picture.append(...cells.map((cell) => markAt(place(...cell))));
    if (cells.length) explain(meaning, markAt([11, 7]));
  }
  picture.append(box(chosen[across()], chosen.dt, { fill: "none", stroke: "#c00", "stroke-width": 3 }));
  byId("legend").replaceChildren(...legend);
}
