// The sweep's numbers, and the cell that is chosen. The page joins its scripts into one module.
const data = JSON.parse(document.getElementById("data").textContent);
const axes = data.axes;
const DIMS = Object.keys(axes);
const NOT_FINITE = 9999;

async function integersOf(text) {
  const zipped = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([zipped]).stream().pipeThrough(new DecompressionStream("gzip"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const words = new Int32Array(bytes.length / 4);
  for (let index = 0, word = 0; index < words.length; index++) {
    for (let byte = 0; byte < 4; byte++) word = (word + (bytes[byte * words.length + index] << (8 * byte))) | 0;
    words[index] = word;
  }
  return words;
}

async function curveOf(text) {
  const uppers = await integersOf(text);
  const halves = new Int32Array(2 * uppers.length);
  uppers.forEach((upper, index) => (halves[2 * index + 1] = upper));
  return new Float64Array(halves.buffer);
}

async function unpacked(packed, unpack) {
  return Object.fromEntries(await Promise.all(Object.entries(packed).map(async ([name, own]) => [name, await unpack(own)])));
}

const curves = await unpacked(data.curves, curveOf);
// Each number is a mantissa and an exponent, which hold just the digits to show.
const numbers = await unpacked(data.numbers, (parts) => Promise.all(parts.map(integersOf)));
const words = await unpacked(data.words, async (own) => Array.from(await integersOf(own.codes), (code) => own.words[code]));
// 1 where a theory passes a cell, −1 where it fails it, and 0 where it is not defined.
const signs = await unpacked(data.signs, integersOf);
const edges = await Promise.all(data.edges.map((span) => unpacked(span, (theory) => unpacked(theory, integersOf))));

const chosen = { ...data.first };
const indexOf = (place, dims = DIMS) => dims.reduce((index, dim) => index * axes[dim].length + place[dim], 0);
const nameOf = (dim) => data.symbols[dim] ?? dim[0].toUpperCase() + dim.slice(1);
const spoken = (verdict) => verdict.replace("_", " ");
const range = (dim) => [...axes[dim].keys()];
const usable = (dim, place = chosen) => dim !== "theta" || data.hasTheta[place.scheme];

function placeOf(cell) {
  const place = {};
  for (const dim of [...DIMS].reverse()) [place[dim], cell] = [cell % axes[dim].length, Math.floor(cell / axes[dim].length)];
  return place;
}

// A scheme without θ fills that axis, and counts once.
const countedCells = () => [...words.verdict.keys()].filter((cell) => usable("theta", placeOf(cell)) || !placeOf(cell).theta);
const settingOf = (dim, index = chosen[dim]) => (dim in data.symbols ? `${nameOf(dim)} = ` : "") + axes[dim][index] + (dim === "noise" ? " noise" : "");

function numberOf(name, cell) {
  const [mantissa, exponent] = numbers[name].map((part) => part[cell]);
  return exponent === NOT_FINITE ? mantissa / 0 : Number(`${mantissa}e${exponent}`);
}

const errorOf = (name) => name.replace(/\[|$/, "_se$&");
const hasError = (name, cell) => errorOf(name) in numbers && numberOf(errorOf(name), cell) > 0;

// A value with an error keeps its trailing zeros, which say how well it is known.
function shown(name, cell) {
  const [mantissa, exponent] = numbers[name].map((part) => part[cell]);
  const number = numberOf(name, cell);
  if (!Number.isFinite(number)) return Number.isNaN(number) ? "–" : number > 0 ? "∞" : "−∞";
  const keepsZeros = /^[^[]*_se(\[|$)/.test(name) || hasError(name, cell);
  if (number && (Math.abs(number) < 1e-4 || Math.abs(number) >= 1e7)) {
    return number.toExponential(keepsZeros ? String(Math.abs(mantissa)).length - 1 : undefined);
  }
  return keepsZeros ? number.toFixed(Math.min(20, Math.max(0, -exponent))) : String(number);
}

const withError = (name, cell) => shown(name, cell) + (hasError(name, cell) ? ` ± ${shown(errorOf(name), cell)}` : "");
