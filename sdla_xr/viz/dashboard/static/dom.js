// Building elements and decoding arrays. Text reaches the page only as text nodes, never as markup.

// An element from a tag with classes, such as "div.card". Empty children are skipped.
function h(tag, properties = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.className = classes.filter(Boolean).join(" ");
  for (const [key, value] of Object.entries(properties)) {
    if (key === "style") for (const [k, v] of Object.entries(value)) element.style.setProperty(k, v);
    else if (key.includes("-") || key === "role") element.setAttribute(key, value);
    else element[key] = value;
  }
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

const dot = (colour) => colour && h("i.dot", { style: { background: colour } });

function tableCell(tag, content) {
  const { text, status, detail, colour } = typeof content === "string" ? { text: content } : content;
  const mark = { pass: "✓ ", fail: "✗ " }[status] ?? "";
  return h(tag, {}, dot(colour), h(`span.${status ?? ""}`, {}, mark + text), detail && h("small", {}, detail));
}

function tableCard(card) {
  return h(
    `section.card.table.${card.wrap ? "wrap" : ""}`,
    {},
    card.title && h("h3", {}, card.title),
    card.rows.length > 0 &&
      h(
        "table",
        {},
        h("thead", {}, h("tr", {}, card.header.map((c) => tableCell("th", c)))),
        h("tbody", {}, card.rows.map((row) => h("tr", {}, row.map((c) => tableCell("td", c))))),
      ),
    card.notes.map((note) => h("p.note", {}, note)),
    card.rows.length > 0 && exportButtons({ CSV: () => saveTableCsv(card) }),
  );
}

async function inflate(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = binary.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// The inverse of ViewSerializer.encode_numbers.
async function decodeNumbers({ start, step, size, name }, arrays) {
  if (!name) return new Float64Array(size).map((_, k) => start + k * step);
  const planes = await inflate(arrays[name]);
  const count = planes.length / 4;
  const bytes = new Uint8Array(planes.length);
  for (let p = 0; p < 4; p++) for (let k = 0; k < count; k++) bytes[4 * k + p] = planes[p * count + k];
  return new Float64Array(new Float32Array(bytes.buffer)).map((value) => value + start);
}

// The value that a cell's code stands for, as `_encode_cells` made it. The code 0 is an empty cell.
const cellValue = ({ limits, step }, code) => limits[1] * Math.exp(-(code - 1) * step);

// An image with the `codes` of its cells, and their colour grades as `cells`, from 1.
async function decodeImage(image, arrays) {
  const planes = await inflate(arrays[image.name]);
  const count = planes.length / 2;
  const gradesPerCode = ((COLOUR_GRADES - 1) * image.step) / Math.log(image.limits[1] / image.limits[0]);
  const [codes, cells] = [new Uint16Array(count), new Uint8Array(count)];
  for (let k = 0; k < count; k++) {
    const code = (codes[k] = planes[k] + 256 * planes[count + k]);
    if (code) cells[k] = Math.max(Math.round(COLOUR_GRADES - (code - 1) * gradesPerCode), 1);
  }
  return { ...image, codes, cells };
}

async function decodeCard(card, arrays) {
  const trace = async (t) => ({
    ...t,
    x: await decodeNumbers(t.x, arrays),
    y: await decodeNumbers(t.y, arrays),
    readings: await Promise.all(t.readings.map(async (r) => ({ ...r, values: await decodeNumbers(r.values, arrays) }))),
  });
  const image = card.image && (await decodeImage(card.image, arrays));
  return { ...card, image, traces: await Promise.all(card.traces.map(trace)) };
}
