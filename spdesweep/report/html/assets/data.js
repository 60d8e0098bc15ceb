// The sweep's numbers, and the cell that is chosen. The page joins its scripts into one module.
const data = JSON.parse(document.getElementById("data").textContent);
const axes = data.axes;
const DIMS = Object.keys(axes);

async function unpack(text) {
  const binary = atob(text);
  const zipped = new Uint8Array(binary.length);
  for (let index = 0; index < binary.length; index++) zipped[index] = binary.charCodeAt(index);
  const stream = new Blob([zipped]).stream().pipeThrough(new DecompressionStream("gzip"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = bytes.length / 4;
  const halves = new Uint32Array(2 * count);
  for (let index = 0, upper = 0; index < count; index++) {
    for (let byte = 0; byte < 4; byte++) upper = (upper + (bytes[byte * count + index] << (8 * byte))) | 0;
    halves[2 * index + 1] = upper;
  }
  return new Float64Array(halves.buffer);
}

const values = {};
for (const [name, text] of Object.entries(data.arrays)) values[name] = await unpack(text);
for (const [name, { words, codes }] of Object.entries(data.words)) {
  values[name] = Array.from(await unpack(codes), (code) => words[code]);
}

const chosen = Object.fromEntries(DIMS.map((dim) => [dim, 0]));
chosen.theta = axes.theta.length - 1;
chosen.dt = Math.floor(axes.dt.length / 2);

const indexOf = (place, dims = DIMS) => dims.reduce((index, dim) => index * axes[dim].length + place[dim], 0);
const nameOf = (dim) => data.symbols[dim] ?? dim[0].toUpperCase() + dim.slice(1);
const spoken = (verdict) => verdict.replace("_", " ");
const range = (dim) => [...axes[dim].keys()];

function shown(number, digits = 5) {
  if (Number.isNaN(number)) return "–";
  if (!Number.isFinite(number)) return number > 0 ? "∞" : "−∞";
  const rounded = Number(number.toPrecision(digits));
  return rounded && (Math.abs(rounded) < 1e-4 || Math.abs(rounded) >= 1e7) ? rounded.toExponential() : String(rounded);
}
