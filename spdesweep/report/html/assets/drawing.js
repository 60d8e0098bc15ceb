// Elements, and a chart of curves. Text always enters the page as text nodes, never as markup.
const byId = (id) => document.getElementById(id);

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

// Empties a picture, and labels its axes. Ticks are [share of the way, text].
function frame(id, [xName, xTicks], [yName, yTicks]) {
  const picture = byId(id);
  const { width, height } = picture.getBoundingClientRect();
  const left = 28 + 7 * Math.max(2, ...yTicks.map(([, text]) => text.length));
  const [right, top, bottom] = [width - 16, 8, height - 36];
  const x = (share) => left + share * (right - left);
  const y = (share) => bottom + share * (top - bottom);
  const label = (text, x, y, more = {}) => shape("text", { x, y, "text-anchor": "middle", ...more }, text);
  picture.replaceChildren(
    shape("rect", { x: left, y: top, width: Math.max(0, right - left), height: bottom - top, fill: "none", stroke: "#888" }),
    ...xTicks.map(([share, text]) => label(text, x(share), bottom + 15)),
    ...yTicks.map(([share, text]) => label(text, left - 5, y(share) + 4, { "text-anchor": "end" })),
    label(xName, x(0.5), height - 4),
    label(yName, 12, y(0.5), { transform: `rotate(-90 12 ${y(0.5)})` }),
  );
  return { picture, x, y };
}

function scaleOf(numbers) {
  let [low, high] = [Math.min(...numbers), Math.max(...numbers)];
  if (high - low <= 1e-4 * Math.abs(high)) [low, high] = [low - 0.01, high + 0.01];
  const unit = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = unit * [1, 2, 5, 10].find((factor) => (high - low) / (factor * unit) <= 4.5);
  const share = (number) => (number - low) / (high - low);
  const ticks = [];
  for (let tick = Math.ceil(low / step); tick * step <= high + 1e-3 * step; tick++) ticks.push([share(tick * step), shown(tick * step)]);
  return { share, ticks };
}

// Each curve has its colour, and points [time, ln E‖U−Y‖², standard error].
function drawChart(id, xName, curves) {
  const known = curves.map(([colour, points]) => [colour, points.filter(([time, gap]) => Number.isFinite(time + gap))]);
  const edge = (points, side) => points.map(([time, gap, error]) => [time, (gap + side * 1.96 * (error || 0)) / Math.LN10]);
  const all = known.flatMap(([, points]) => [...edge(points, 1), ...edge(points, -1)]).filter(([, height]) => Number.isFinite(height));
  byId(id).parentElement.hidden = !all.length;
  if (!all.length) return;
  const [across, up] = [0, 1].map((side) => scaleOf(all.map((point) => point[side])));
  const { picture, x, y } = frame(id, [xName, across.ticks], ["log₁₀ E‖U−Y‖²", up.ticks]);
  const placed = (points) => points.filter(([, height]) => Number.isFinite(height)).map(([time, height]) => `${x(across.share(time))},${y(up.share(height))}`).join(" ");
  for (const [colour, points] of known) {
    picture.append(
      shape("polygon", { points: placed([...edge(points, 1), ...edge(points, -1).reverse()]), fill: colour, opacity: 0.25 }),
      shape("polyline", { points: placed([...edge(points, 0), ...edge(points.slice(-1), 0)]), fill: "none", stroke: colour, "stroke-width": points.length > 1 ? 2 : 6, "stroke-linecap": "round" }),
    );
  }
}
