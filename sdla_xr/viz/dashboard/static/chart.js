// One chart: a Bokeh figure under a title and a legend, with a read-out that follows the mouse.

// These only set the look.
const MAX_LEGEND_ENTRIES = 16;
const MAX_LARGE_DOTS = 50;
const MAX_LEVEL_LABELS = 8; // more words along an axis stand upright, or some would be left out
const DENSE_POINTS = 1500; // with more points in view, a trace is a solid band
const HOVER_RANGE_PX = 40; // how near the mouse must be to a point
const SAME_X_PX = 3; // points this close are read out together
const TIP_OFFSET_PX = 14;
const MIN_FIXED_POINT = 1e-3; // smaller values are written with an exponent

// Bokeh cannot remove category labels from an axis, so such a figure is not reused for numbers.
const figureKind = ({ x, y }) => (x.categories.length ? "categorical" : x.log || y.log ? `log_${x.log ? "x" : ""}${y.log ? "y" : ""}` : "plain");

// A value with its unit, to about a thousandth of the `span` in view.
function formatValue(value, axis, span) {
  if (axis.categories.length) return axis.categories[Math.round(value) - 1] ?? "–";
  if (!Number.isFinite(value)) return "–";
  const decimals = span && !axis.log ? 3 - Math.floor(Math.log10(Math.abs(span[1] - span[0]))) : null;
  const rounded = Number(value.toPrecision(4));
  const plain = Math.abs(rounded) < MIN_FIXED_POINT && rounded ? rounded.toExponential(2) : String(rounded);
  return `${decimals === null ? plain : value.toFixed(Math.min(Math.max(decimals, 0), 12))} ${axis.unit}`.trim();
}

// The corners of a trace as it is drawn.
function tracePath({ x, y, style }) {
  if (style === "stems") return [[...x].flatMap((a) => [a, a, NaN]), [...y].flatMap((b) => [0, b, NaN])];
  if (style !== "steps" || x.length < 2) return [x, y];
  const half = (x[1] - x[0]) / 2;
  return [[...x].flatMap((a) => [a - half, a + half]), [...y].flatMap((b) => [b, b])];
}

class ChartCard {
  constructor(kind, onZoom) {
    this.kind = kind;
    this.onZoom = onZoom;
    this.hidden = new Set();
    this.head = h("header");
    this.host = h("div.host");
    this.tip = h("div.tip", { hidden: true });
    this.cursor = h("div.cursor", { hidden: true });
    this.area = h("div.area", {}, this.host, this.cursor, this.tip);
    const shownLabels = () => [...this.legend].filter(([label]) => !this.hidden.has(label));
    const formats = { PNG: () => saveChartPng(this.card, this.view, shownLabels()), CSV: () => saveChartCsv(this.card) };
    this.element = h("section.card.chart", {}, this.head, this.area, exportButtons(formats));
    this.area.onmousemove = (event) => this.showReadout(event);
    this.area.onmouseleave = () => (this.tip.hidden = this.cursor.hidden = true);
    const chooseDragTool = (event) => {
      const tool = this.plot?.toolbar.tools.find((t) => t.name === (event.shiftKey ? "pan" : "zoom"));
      if (tool) tool.active = true;
    };
    this.area.addEventListener("pointerdown", chooseDragTool, true);
    this.area.ondblclick = () => this.view?.reset();
  }

  async embed() {
    [this.view] = (await Bokeh.embed.embed_item(FIGURES[this.kind], this.host)).roots;
    this.plot = this.view.model;
    this.sources = Object.fromEntries(this.plot.renderers.map((r) => [r.data_source.name, r.data_source]));
    this.plot.x_range.change.connect(() => this.settingRange || this.onZoom(this));
  }

  get span() {
    return [this.plot.x_range.start, this.plot.x_range.end];
  }

  zoomTo([start, end]) {
    this.settingRange = true;
    this.plot.x_range.setv({ start, end });
    this.settingRange = false;
  }

  // With `keepZoom`, a zoom stays as the user left it. `axisTitles` says which axes carry a title.
  async show(card, { keepZoom, window, axisTitles, small }) {
    if (!this.plot) await this.embed();
    const { plot } = this;
    if (!keepZoom) this.hidden.clear();
    this.card = card;
    this.element.classList.toggle("smith", card.smith);
    this.element.classList.toggle("small", small);
    const isEmpty = !card.image && !card.traces.length;
    this.host.style.visibility = isEmpty ? "hidden" : "";
    this.element.querySelector(".export").hidden = isEmpty;
    this.settingRange = true;
    for (const [axis, range, model, hasTitle] of [
      [card.x, plot.x_range, plot.below[0], axisTitles[0]],
      [card.y, plot.y_range, plot.left[0], axisTitles[1]],
    ]) {
      const zoomed = keepZoom && (range.start !== range.reset_start || range.end !== range.reset_end);
      const [start, end] = (axis === card.x && window) || (zoomed ? [range.start, range.end] : axis.span);
      const title = small && axis === card.y ? axis.unit : axis.title;
      range.setv({ start, end, reset_start: axis.span[0], reset_end: axis.span[1] });
      model.setv({ axis_label: hasTitle ? title : null, visible: !card.smith });
      if (axis.categories.length) model.major_label_overrides = new Map(axis.categories.map((word, k) => [k + 1, word]));
      if (axis.categories.length) model.major_label_orientation = axis.categories.length > MAX_LEVEL_LABELS ? "vertical" : "horizontal";
      model.ticker.setv({ desired_num_ticks: axis.categories.length || (small ? 3 : 5), min_interval: axis.categories.length ? 1 : 0 });
    }
    this.settingRange = false;
    for (const grid of plot.center) grid.visible = !card.image && !card.smith;
    plot.setv({
      background_fill_color: card.image ? EYE_BACKGROUND : "white",
      outline_line_alpha: card.smith ? 0 : 1,
      min_border_left: card.smith ? 6 : small && !axisTitles[1] ? 34 : 52,
      min_border_right: card.smith ? 6 : 14,
    });
    this.redraw();
  }

  redraw() {
    const { card, sources } = this;
    const shown = card.traces.filter((t) => !this.hidden.has(t.label));
    const [left, right] = this.span;
    const dense = (t) => t.x.filter((x) => x >= left && x <= right).length > DENSE_POINTS;
    const width = (t) => (t.style === "guide" || card.image || dense(t) ? 1 : 1.6);
    // Dense traces are solid bands, so the narrow ones go on top.
    const swing = (t) => t.y.reduce((most, y) => Math.max(most, Math.abs(y) || 0), 0);
    if (shown.every(dense)) shown.sort((a, b) => swing(b) - swing(a));
    const lines = (traces) => {
      const corners = traces.map(tracePath);
      const [xs, ys] = [0, 1].map((k) => corners.map((pair) => pair[k]));
      return { xs, ys, colour: traces.map((t) => t.colour), width: traces.map(width) };
    };
    sources.lines.data = lines(shown.filter((t) => !["dots", "dashed"].includes(t.style)));
    sources.dashed.data = lines(shown.filter((t) => t.style === "dashed"));
    const dotted = shown.filter((t) => ["dots", "stems"].includes(t.style));
    const each = (of) => dotted.flatMap((t) => Array.from(t.x, (_, k) => of(t, k)));
    sources.dots.data = {
      x: each((t, k) => t.x[k]),
      y: each((t, k) => t.y[k]),
      colour: each((t) => t.colour),
      size: each((t) => (t.x.length > MAX_LARGE_DOTS ? 4 : 7)),
    };
    sources.masks.data = { xs: card.masks.map((m) => m[0]), ys: card.masks.map((m) => m[1]) };
    sources.annotations.data = Object.fromEntries(["x", "y", "text"].map((key, k) => [key, card.annotations.map((m) => m[k])]));
    const images = card.image ? [card.image] : [];
    const { Uint8NDArray } = Bokeh.require("core/util/ndarray");
    sources.image.data = {
      image: images.map((p) => new Uint8NDArray(p.cells, p.shape)),
      x: images.map((p) => p.bounds[0]),
      y: images.map((p) => p.bounds[1]),
      dw: images.map((p) => p.bounds[2] - p.bounds[0]),
      dh: images.map((p) => p.bounds[3] - p.bounds[1]),
    };
    this.drawHeader();
  }

  // The colour of each label; empty if there are too many to list.
  get legend() {
    const labels = new Map(this.card.traces.filter((t) => t.label).map((t) => [t.label, t.colour]));
    return labels.size <= MAX_LEGEND_ENTRIES ? labels : new Map();
  }

  drawHeader() {
    const { card } = this;
    const entry = ([label, colour]) => {
      const toggle = () => (this.hidden.delete(label) || this.hidden.add(label), this.redraw());
      const state = { onclick: toggle, "aria-pressed": !this.hidden.has(label), title: "Show or hide", style: { "--colour": colour } };
      const isDashed = card.traces.find((t) => t.label === label).style === "dashed";
      return h(`button.entry.${isDashed ? "dashed" : ""}`, state, dot(colour), label);
    };
    this.head.replaceChildren(
      h("h3", { title: card.title }, dot(card.colour), card.title),
      h("span.chart-note", { title: card.note }, card.note),
      h("span.legend", {}, [...this.legend].map(entry)),
    );
  }

  // The nearest point of each visible trace that has one near the mouse, in the traces' order.
  pointsNear(sx, sy) {
    const { card } = this;
    const { x_scale, y_scale } = this.view.frame;
    // An outline has several points at one x, so there the height counts too.
    const useY = card.smith || card.x.name === "eye_time";
    const nearest = (trace) => {
      let [distance, index] = [Infinity, -1];
      for (let k = 0; k < trace.x.length; k++) {
        const d = Math.hypot(x_scale.compute(trace.x[k]) - sx, useY ? y_scale.compute(trace.y[k]) - sy : 0);
        if (d < distance && Number.isFinite(trace.y[k])) [distance, index] = [d, k];
      }
      return { trace, index, distance };
    };
    const visible = card.image ? [] : card.traces.filter((t) => t.style !== "guide" && !this.hidden.has(t.label));
    return visible.map(nearest).filter((hit) => hit.distance < HOVER_RANGE_PX);
  }

  // The lines of the read-out, and the x of the cursor if it is on a trace.
  readout(sx, sy) {
    const { card, plot } = this;
    const { x_scale, y_scale } = this.view.frame;
    const line = (colour, name, value) => h("div", {}, dot(colour), name, h("b", {}, value));
    const xLine = (x) => line("", card.x.label, formatValue(x, card.x, this.span));
    const yText = (y) => formatValue(y, card.y, [plot.y_range.start, plot.y_range.end]);
    const hits = this.pointsNear(sx, sy);
    if (!hits.length) {
      return { lines: card.smith ? [] : [xLine(x_scale.invert(sx)), line("", card.y.label, yText(y_scale.invert(sy)))] };
    }
    const { trace, index } = hits.reduce((best, hit) => (hit.distance < best.distance ? hit : best));
    if (card.smith) {
      const readings = trace.readings.map((r) => line("", r.label, formatValue(r.values[index], r)));
      return { lines: [line(trace.colour, trace.label, ""), ...readings] };
    }
    // Values are those of real points, so a trace with no point at the cursor is left out.
    const cursorX = x_scale.compute(trace.x[index]);
    const atCursor = hits.filter((hit) => Math.abs(x_scale.compute(hit.trace.x[hit.index]) - cursorX) < SAME_X_PX);
    const byLabel = new Map(atCursor.map((hit) => [hit.trace.label, hit]));
    const yLine = (hit) => line(hit.trace.colour, hit.trace.label || card.y.label, yText(hit.trace.y[hit.index]));
    return { lines: [xLine(trace.x[index]), ...[...byLabel.values()].slice(0, MAX_LEGEND_ENTRIES).map(yLine)], cursorX };
  }

  showReadout(event) {
    const { tip, cursor } = this;
    tip.hidden = cursor.hidden = true;
    if (!this.card || event.buttons) return;
    const { bbox } = this.view.frame;
    const [host, area] = [this.host, this.area].map((e) => e.getBoundingClientRect());
    const [sx, sy] = [event.clientX - host.left, event.clientY - host.top];
    if (!bbox.contains(sx, sy)) return;
    const { lines, cursorX } = this.readout(sx, sy);
    cursor.hidden = cursorX === undefined;
    if (!cursor.hidden) cursor.style.cssText = `left:${cursorX}px;top:${bbox.top}px;height:${bbox.height}px`;
    tip.replaceChildren(...lines);
    tip.hidden = !lines.length;
    const [left, top] = [event.clientX - area.left, event.clientY - area.top];
    const beside = left > area.width / 2 ? left - tip.offsetWidth - TIP_OFFSET_PX : left + TIP_OFFSET_PX;
    tip.style.left = `${Math.max(Math.min(beside, area.width - tip.offsetWidth), 0)}px`;
    tip.style.top = `${Math.max(Math.min(top + TIP_OFFSET_PX, area.height - tip.offsetHeight), 0)}px`;
  }
}
