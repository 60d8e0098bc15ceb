// Elements, and a chart of curves. Text always enters the page as text nodes, never as markup.
const byId = (id) => document.getElementById(id);
const LETTER = 7;

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function fillTable(id, head, rows) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  const body = element("tbody", ...rows.map((cells) => row("td", cells)));
  byId(id).replaceChildren(element("thead", row("th", head)), body);
  return [...body.children];
}

// Keeps every second, third, … tick until the labels fit along so many pixels.
function thinned(ticks, pixels, sizeOf) {
  const fits = (kept) => kept.every(([share, text], k) => !k || (share - kept[k - 1][0]) * pixels >= (sizeOf(text) + sizeOf(kept[k - 1][1])) / 2 + 4);
  for (let every = 1; ; every++) {
    const kept = ticks.filter((_, index) => index % every === 0);
    if (kept.length < 2 || fits(kept)) return kept;
  }
}

// Empties a picture, and labels its axes. Ticks are [share of the way, text].
function frame(picture, [xName, xTicks], [yName, yTicks]) {
  const { width, height } = picture.getBoundingClientRect();
  const left = 28 + LETTER * Math.max(2, ...yTicks.map(([, text]) => text.length));
  const [right, top, bottom] = [width - Math.max(12, (LETTER * (xTicks.at(-1)?.[1].length ?? 0)) / 2), 8, height - 38];
  const x = (share) => left + share * (right - left);
  const y = (share) => bottom + share * (top - bottom);
  const label = (text, x, y, more = {}) => shape("text", { x, y, "text-anchor": "middle", ...more }, text);
  // With a view box the picture scales to a printed page.
  picture.setAttribute("viewBox", `0 0 ${width} ${height}`);
  picture.replaceChildren(
    shape("rect", { x: left, y: top, width: Math.max(0, right - left), height: Math.max(0, bottom - top), fill: "none", stroke: "#888" }),
    ...thinned(xTicks, right - left, (text) => LETTER * text.length).map(([share, text]) => label(text, x(share), bottom + 15)),
    ...thinned(yTicks, bottom - top, () => 12).map(([share, text]) => label(text, left - 5, y(share) + 4, { "text-anchor": "end" })),
    label(xName, x(0.5), height - 6),
    label(yName, 13, y(0.5), { transform: `rotate(-90 13 ${y(0.5)})` }),
  );
  return { x, y };
}

function scaleOf(values) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  if (high - low <= 1e-4 * Math.abs(high)) [low, high] = [low - 0.01 * (Math.abs(low) || 1), high + 0.01 * (Math.abs(high) || 1)];
  const unit = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = unit * [1, 2, 5, 10].find((factor) => (high - low) / (factor * unit) <= 4.5);
  const share = (value) => (value - low) / (high - low);
  const isPlain = step >= 1e-4 && Math.max(-low, high) < 1e6;
  const ticks = [];
  for (let tick = Math.ceil(low / step); tick * step <= high + 1e-3 * step; tick++) {
    const value = Number((tick * step).toPrecision(8));
    ticks.push([share(value), isPlain || !value ? String(value) : value.toExponential()]);
  }
  return { share, ticks };
}

// Each curve has its colour, and points [time, value, standard error]. A failure is marked at its time.
function drawChart(picture, yName, given, failureTime = NaN) {
  const known = given.map(([colour, points]) => [colour, points.filter(([time, value]) => Number.isFinite(time + value))]);
  const edge = (points, side) => points.map(([time, value, error]) => [time, value + side * 1.96 * (Number.isFinite(error) ? error : 0)]);
  const all = known.flatMap(([, points]) => [...edge(points, 1), ...edge(points, -1)]);
  picture.parentElement.hidden = !known.some(([, points]) => points.length > (Number.isFinite(failureTime) ? 0 : 1));
  if (picture.parentElement.hidden) return;
  const times = [...all.map(([time]) => time), failureTime].filter(Number.isFinite);
  const [across, up] = [scaleOf(times), scaleOf(all.map(([, value]) => value))];
  const { x, y } = frame(picture, ["time", across.ticks], [yName, up.ticks]);
  const placed = (points) => points.map(([time, value]) => `${x(across.share(time))},${y(up.share(value))}`).join(" ");
  for (const [colour, points] of known) {
    picture.append(
      shape("polygon", { points: placed([...edge(points, 1), ...edge(points, -1).reverse()]), fill: colour, opacity: 0.25 }),
      shape("polyline", { points: placed(edge(points, 0)), fill: "none", stroke: colour, "stroke-width": 2 }),
    );
    // A line through one point would not show.
    if (points.length && points[0][0] === points.at(-1)[0]) {
      picture.append(shape("circle", { cx: x(across.share(points[0][0])), cy: y(up.share(points[0][1])), r: 4, fill: colour }));
    }
  }
  if (Number.isFinite(failureTime)) {
    const at = x(across.share(failureTime));
    picture.append(
      shape("path", { class: "failure", d: `M${at} ${y(0)}V${y(1)}`, stroke: "#c00", "stroke-width": 3, "stroke-dasharray": "5 3" }),
      shape("text", { x: at - 5, y: y(0.5), "text-anchor": "end", fill: "#c00" }, "a path fails"),
    );
  }
}
