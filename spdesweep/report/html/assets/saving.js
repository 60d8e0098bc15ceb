// Saving the map as a picture, and the numbers as a table.
function download(name, address) {
  Object.assign(element("a"), { download: `${data.name}-${name}`, href: address }).click();
}

function saveText(name, text, type) {
  download(name, URL.createObjectURL(new Blob([text], { type })));
}

// Returns the map with its settings and its legend, as a picture that stands alone.
function mapToSave(legend) {
  const [, , width, height] = byId("map").getAttribute("viewBox").split(" ").map(Number);
  const settings = DIMS.filter((dim) => !spanned().includes(dim) && usable(dim)).map((dim) => settingOf(dim));
  const rows = settings.reduce((lines, text) => {
    if (lines.length && (lines.at(-1).length + text.length + 2) * LETTER < width) return [...lines.slice(0, -1), `${lines.at(-1)}, ${text}`];
    return [...lines, text];
  }, []);
  const top = 16 * rows.length + 4;
  const standing = (meaning) => (meaning.match(/(?<=\. )(It passes|Not defined)[^.]*/) ?? [""])[0].toLowerCase();
  const entries = legend.map(([key, term, meaning], index) => {
    const text = shape("text", { x: 30, y: 11 }, [term, standing(meaning)].filter(Boolean).join(": "));
    return shape("g", { transform: `translate(12 ${top + height + 4 + 18 * index})` }, key.cloneNode(true), text);
  });
  const size = { width: Math.max(width, 50 + LETTER * Math.max(...entries.map((entry) => entry.textContent.length))), height: top + height + 18 * entries.length + 8 };
  const map = [...byId("map").children].filter((part) => !part.classList.contains("chosen")).map((part) => part.cloneNode(true));
  const picture = shape(
    "svg",
    { ...size, "font-family": "sans-serif", "font-size": 12 },
    shape("rect", { ...size, fill: "#fff" }),
    ...rows.map((text, index) => shape("text", { x: width / 2, y: 15 + 16 * index, "text-anchor": "middle" }, text)),
    shape("g", { transform: `translate(0 ${top})` }, ...map),
    ...entries,
  );
  return new XMLSerializer().serializeToString(picture);
}

async function savePng(text) {
  const image = Object.assign(new Image(), { src: `data:image/svg+xml,${encodeURIComponent(text)}` });
  await image.decode();
  const canvas = Object.assign(element("canvas"), { width: 3 * image.width, height: 3 * image.height });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  download("map.png", canvas.toDataURL("image/png"));
}

// A spreadsheet would take text that starts with one of these signs for a formula.
const quoted = (text) => `"${String(text).replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;

// The columns and rows are those of regions.csv, with the digits that the page holds.
function saveCsv() {
  const head = [...DIMS.map((dim) => (dim === "dt" && data.hasTiedSteps ? "dt_ratio" : dim)), ...data.columns];
  const wordOf = (word) => (typeof word === "boolean" ? (word ? "True" : "False") : quoted(word));
  const valueOf = (name, cell) => (isKnown(name, cell) ? String(numberOf(name, cell)).replace("Infinity", "inf") : "");
  const rows = [...words.verdict.keys()].map((cell) => {
    const place = placeOf(cell);
    const labels = DIMS.map((dim) => (dim in data.symbols ? data.values[dim][place[dim]] : quoted(data.values[dim][place[dim]])));
    return [...labels, ...data.columns.map((name) => (name in words ? wordOf(words[name][cell]) : valueOf(name, cell)))].join(",");
  });
  // The mark at the start tells spreadsheets that this is UTF-8.
  saveText("cells.csv", `\ufeff${[head.map(quoted).join(","), ...rows].join("\r\n")}\r\n`, "text/csv");
}
