// Saving a chart as PNG, and a chart's or a table's data as CSV, with no help from the server.

const PNG_MARGIN_PX = 12;
const PNG_LINE_PX = 20;
const PNG_FONT = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif";
const Y_DIGITS = 6; // one more than the page is sent, since it is sent differences from one value
const X_DIGITS = 12;
const CELL_DIGITS = 3;

function download(blob, title, extension) {
  const name = title.replace(/[^\p{L}\p{N}]+/gu, "_").replace(/^_|_$/g, "").slice(0, 80) || "data";
  const link = h("a", { href: URL.createObjectURL(blob), download: `${name}.${extension}` });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

// A spreadsheet runs text that starts like a formula, even in quotes, unless an apostrophe leads.
// Some split a line at semicolons or tabs, so a formula can start after those too.
function csvField(value) {
  if (typeof value === "number") return Number.isFinite(value) ? String(value) : "";
  const text = value.replaceAll("\u2060", "").replace(/(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])/g, "$1'");
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

// Each note is one line that starts with "#". Without commas, it stays in one cell.
function saveCsv(title, notes, rows) {
  const comments = notes.filter(Boolean).map((note) => `# ${note.replace(/(?<=\d),(?=\d{3})/g, "").replace(/[\s,;"]+/g, " ")}`);
  const lines = [...comments, ...rows.map((row) => row.map((value) => csvField(value).replace(/^#/, "'#")).join(","))];
  download(new Blob(["\ufeff", lines.join("\r\n"), "\r\n"], { type: "text/csv" }), title, "csv");
}

const rounded = (value, digits) => (Number.isFinite(value) ? Number(value.toPrecision(digits)) : NaN);

// A row for each point. An image's cells and a mask's corners are points too.
function saveChartCsv(card) {
  const { image } = card;
  const traces = card.traces.filter((t) => t.style !== "guide");
  const readings = traces[0]?.readings.map((r) => r.title) ?? [];
  const extra = image ? [image.quantity] : readings;
  const rows = [["Trace", card.x.title, card.y.title, ...extra]];
  const xValue = (x) => card.x.categories[Math.round(x) - 1] ?? rounded(x, X_DIGITS);
  const hasLine = (t) => traces.some((other) => other.label === t.label && other.style !== "dots");
  for (const t of traces) {
    const name = (t.label || card.title) + (t.style === "dots" && hasLine(t) ? " (dots)" : "");
    // A small ripple on a large value needs more digits.
    const sizes = t.y.filter(Number.isFinite).map(Math.abs).sort();
    const yDigits = Y_DIGITS + Math.min(Math.max(Math.ceil(Math.log10(sizes[0] / (sizes.at(-1) - sizes[0]))) || 0, 0), X_DIGITS - Y_DIGITS);
    t.x.forEach((x, k) => {
      const more = image ? [NaN] : t.readings.map((r) => rounded(r.values[k], Y_DIGITS));
      rows.push([name, xValue(x), rounded(t.y[k], yDigits), ...more]);
    });
  }
  card.masks.forEach(([xs, ys], m) => xs.forEach((x, k) => rows.push([`mask ${m + 1}`, x, ys[k], NaN])));
  if (image) {
    const [[left, bottom, right, top], [height, width]] = [image.bounds, image.shape];
    image.codes.forEach((code, k) => {
      if (!code) return;
      const x = left + (((k % width) + 0.5) * (right - left)) / width;
      const y = bottom + ((Math.floor(k / width) + 0.5) * (top - bottom)) / height;
      rows.push(["cell", rounded(x, Y_DIGITS), rounded(y, Y_DIGITS), rounded(cellValue(image, code), CELL_DIGITS)]);
    });
  }
  const reduced = [...new Set(traces.filter((t) => t.reduced).map((t) => t.label || card.title))];
  const isRecord = card.x.name === RECORD_AXIS;
  const how = isRecord ? "Peak detect: the lowest and the highest of each group of samples and not every sample" : "Reduced for drawing: not every point";
  const notes = [
    [card.title, card.note].filter(Boolean).join(": "),
    reduced.length > 0 && `${how} (${reduced.join(" / ")}). The result itself has them all.`,
    ["error_ratio", "probability"].includes(card.y.name) && "A curve that ends flat at its lowest value is held there. It is truly lower.",
    isRecord && "Only the part of the record that the page holds.",
    image && `Cells are to about 1 %. Empty ones are left out.${image.reduced ? " Each is the highest of several cells of the result." : ""}`,
  ];
  saveCsv(card.title, notes, rows);
}

// Cells are saved as they read, with their units, so they are all text.
function saveTableCsv(card) {
  const text = (cell) => (typeof cell === "string" ? cell : [cell.text, cell.detail, cell.status !== cell.text && cell.status].filter(Boolean).join(" "));
  saveCsv(card.title || "table", [card.title, ...card.notes], [card.header, ...card.rows].map((row) => row.map(text)));
}

// The title, the note and the legend are not part of the Bokeh figure, so they are drawn above it.
function saveChartPng(card, view, legend) {
  const figure = view.export("png").canvas;
  const width = view.bbox.width;
  const ratio = figure.width / width;
  const canvas = h("canvas");
  const context = canvas.getContext("2d");
  const pieces = [
    { text: card.title, font: "600 13px", colour: "#1b2430", dot: card.colour },
    ...card.note.split(" · ").map((text) => ({ text, font: "12px", colour: "#5d6878" })),
    ...legend.map(([text, dot]) => ({ text, font: "12px", colour: "#1b2430", dot })),
  ].filter((piece) => piece.text);
  let [x, y] = [PNG_MARGIN_PX, PNG_LINE_PX];
  for (const piece of pieces) {
    context.font = `${piece.font} ${PNG_FONT}`;
    const length = context.measureText(piece.text).width + (piece.dot ? PNG_MARGIN_PX : 0);
    if (x > PNG_MARGIN_PX && x + length > width) [x, y] = [PNG_MARGIN_PX, y + PNG_LINE_PX];
    Object.assign(piece, { x, y });
    x += length + PNG_MARGIN_PX;
  }
  const top = y + PNG_MARGIN_PX / 2;
  Object.assign(canvas, { width: figure.width, height: figure.height + Math.ceil(top * ratio) });
  context.fillStyle = "white";
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.drawImage(figure, 0, Math.ceil(top * ratio));
  context.scale(ratio, ratio);
  for (const { text, font, colour, dot, x, y } of pieces) {
    if (dot) {
      Object.assign(context, { fillStyle: dot, strokeStyle: "#0005" });
      context.beginPath();
      context.arc(x + 4, y - 4, 4, 0, 2 * Math.PI);
      context.fill();
      context.stroke();
    }
    const start = x + (dot ? PNG_MARGIN_PX : 0);
    Object.assign(context, { font: `${font} ${PNG_FONT}`, fillStyle: colour });
    context.fillText(text, start, y, width - start);
  }
  canvas.toBlob((blob) => download(blob, card.title, "png"));
}

// `formats` has a function for each button, by its label.
function exportButtons(formats) {
  const titles = { PNG: "Download this picture", CSV: "Download these data" };
  return h("span.export", {}, Object.entries(formats).map(([label, onclick]) => h("button", { onclick, title: titles[label] }, label)));
}
