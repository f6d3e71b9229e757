// The page. `request({view, selections, window, action})` answers from the server or from the saved file.

const RECORD_AXIS = "record"; // the time axis of waveforms, which are fetched again on zoom
const ZOOM_DEBOUNCE_MS = 120; // a drag sends one request, and not one for each mouse move
const GRID_GAP_PX = 8; // as in style.css

class DashboardApp {
  constructor(parent, request) {
    Object.assign(this, { request, view: null, selections: {}, window: null, actions: [], pool: [], charts: [], revision: 0 });
    for (const name of ["top", "diagram", "selectors", "error", "progress", "cards", "warningPanel", "editorPanel", "referencePanel", "choicePanel"]) {
      this[name] = h(`div.${name}`);
    }
    this.tabs = h("nav.tabs", { role: "tablist" });
    this.error.setAttribute("role", "alert");
    this.side = h("aside", {}, this.warningPanel, this.editorPanel, this.referencePanel, this.choicePanel);
    const help = h("footer", {}, "Drag to zoom · Shift-drag to pan · Ctrl-wheel to stretch · Double-click to reset · Point at a chart for its PNG and CSV");
    const main = h("main", {}, this.diagram, this.selectors, this.error, this.progress, this.cards, help);
    this.root = h("div.dashboard", { "data-state": "busy", "data-answers": 0 }, this.top, main, this.side);
    parent.append(h("style", {}, STYLE), this.root);
  }

  open(view, selections = {}) {
    if (view !== this.view || "span" in selections) this.window = null;
    Object.assign(this, { view, selections: { ...this.selections, ...selections } });
    this.refresh();
  }

  // Open the view of an item of a link that is being built, if the results have that item.
  openIfThere(view, selections) {
    const items = this.frame?.diagram.flatMap((row) => row.items) ?? [];
    if (items.some((it) => it.view === view && JSON.stringify(it.selections) === JSON.stringify(selections))) this.open(view, selections);
  }

  // The link now has this revision. Until its results come, those on the page are marked as outdated.
  linkChanged(revision) {
    if (revision <= this.revision) return;
    this.revision = revision;
    this.root.dataset.outdated = true;
    this.error.replaceChildren();
    this.refresh();
  }

  showProgress({ label, share }) {
    this.progress.replaceChildren(label ? h("div", { role: "status" }, label, h("progress", share ? { value: share } : {})) : "");
  }

  // The form of what is selected takes the place of the side panel's settings.
  showForm(form) {
    if (form) form.isConnected || this.side.prepend(form);
    else this.form?.remove();
    this.form = form;
    if (form) this.editorPanel.remove();
    else if (!this.editorPanel.isConnected) this.warningPanel.after(this.editorPanel);
  }

  sendAction(action) {
    // Of several quick changes to one setting, only the last is sent.
    this.actions = [...this.actions.filter((a) => !a.key || a.key !== action.key), action];
    this.error.replaceChildren();
    this.refresh();
  }

  // One request at a time. Whatever changes in the meantime goes into the next one.
  async refresh() {
    this.stale = true;
    if (this.running) return;
    this.running = true;
    while (this.stale || this.actions.length || this.settings?.following) {
      const action = this.actions.shift() ?? (this.stale ? null : { do: "advance" });
      this.stale = false;
      this.root.dataset.state = action?.do === "advance" ? "live" : "busy";
      if (this.served) this.showProgress({ label: "Working" });
      const answer = await this.request({ view: this.view, selections: this.selections, window: this.window, action });
      if (answer.error || answer.exception) this.error.replaceChildren(answer.error || answer.exception);
      if (!answer.frame) break;
      if (!this.stale) this.view = answer.view; // the view that was asked for may be gone
      // A link that had only blocks to show has now got its waveform.
      if (this.frame && answer.frame.views[0] !== this.frame.views[0] && answer.view !== answer.frame.views[0]) this.open(null);
      Object.assign(this, { served: answer.served, frame: answer.frame });
      this.drawFrame(answer);
      if (!this.stale || this.settings?.following) await this.draw(answer);
      if (answer.editor) this.noteRevision(answer);
      this.root.dataset.answers++;
    }
    this.running = false;
    this.root.dataset.state = "ready";
  }

  noteRevision({ revision, outdated }) {
    this.revision = Math.max(this.revision, revision);
    if (!this.stale) this.root.dataset.outdated = outdated || revision < this.revision;
    this.showProgress({ label: outdated && "These results are of an earlier link. The present one does not run yet." });
    if (revision !== this.answeredRevision) this.builder?.refresh();
    this.answeredRevision = revision;
  }

  // Parts that have not changed stay, so that following a scope does not disturb a click.
  updateIfChanged(element, state, make) {
    const key = JSON.stringify(state);
    if (element.state !== key) element.replaceChildren(...make());
    element.state = key;
  }

  drawFrame(answer) {
    const { frame, view, selectors } = answer;
    const navigate = (name, selections) => (this.error.replaceChildren(), this.open(name, selections));
    this.updateIfChanged(this.tabs, [frame.views, view], () =>
      frame.views.map((name) => h("button", { role: "tab", "aria-selected": name === view, onclick: () => navigate(name) }, name)),
    );
    const count = frame.warnings.length;
    this.updateIfChanged(this.top, [frame.title, frame.verdict, count], () => [
      h("h1", { title: frame.title }, frame.title),
      this.tabs,
      h("span.working", {}, "working…"),
      count ? h("span.badge.warn", {}, count === 1 ? "1 warning" : `${count} warnings`) : "",
      frame.verdict ? h(`span.badge.${frame.verdict.status}`, {}, frame.verdict.text) : "",
    ]);
    const value = (name) => selectors.find((o) => o.name === name)?.value;
    const isOpen = (it) => it.view === view && Object.entries(it.selections).every(([k, v]) => (value(k) ?? v) === v);
    if (!this.builder) this.updateIfChanged(this.diagram, [frame.diagram, view, selectors], () => diagramRows(frame.diagram, isOpen, (it) => navigate(it.view, it.selections)));
    this.updateIfChanged(this.selectors, selectors, () => selectors.map((o) => selector(o, (name, option) => navigate(view, { [name]: option }))));
    this.updateIfChanged(this.warningPanel, frame.warnings, () => [warningList(frame.warnings)]);
    this.updateIfChanged(this.choicePanel, frame.choices, () => [choiceList(frame.choices)]);
    if (answer.editor) {
      if (!this.settings) this.editorPanel.append((this.settings = new LinkSettings(answer.editor, (a) => this.sendAction(a), !this.builder)).element);
      this.settings.update(answer, !this.actions.length);
      const compares = Boolean(this.builder && frame.views.length);
      this.updateIfChanged(this.referencePanel, [frame.reference, compares], () => (compares ? [referenceControls(frame.reference, (a) => this.sendAction(a))] : []));
    }
    this.side.hidden = !(answer.editor || count || frame.choices.length);
  }

  async draw({ view, selectors, rows, arrays }) {
    const signature = JSON.stringify([view, selectors]);
    const keepZoom = signature === this.signature;
    this.signature = signature;
    // Figures are slow to make, so each view reuses those of the one before.
    const free = [...this.pool];
    const reuseChart = (kind) => {
      const k = free.findIndex((chart) => chart.kind === kind);
      if (k >= 0) return free.splice(k, 1)[0];
      this.pool.push(new ChartCard(kind, (chart) => this.onZoom(chart)));
      return this.pool.at(-1);
    };
    const jobs = [];
    const grids = rows.map((row, r) => {
      const columns = row.columns || row.cards.length;
      const lines = row.tall_first ? 2 : Math.ceil(row.cards.length / columns);
      const elements = row.cards.map((card, k) => {
        if (card.kind === "table") return tableCard(card);
        const chart = reuseChart(figureKind(card));
        const bottom = k >= row.cards.length - columns;
        const axisTitles = [bottom || !(row.small || columns === 1), !row.small || k % columns === 0];
        // After an edit, the same view may have other charts.
        const isSame = chart.card?.title === card.title && ["x", "y"].every((axis) => chart.card[axis].name === card[axis].name);
        jobs.push({ chart, card, options: { keepZoom: keepZoom && isSame, axisTitles, small: row.small } });
        return chart.element;
      });
      const grid = this.cards.querySelectorAll(":scope > .grid")[r] ?? h("div");
      const widths = row.widths.length ? row.widths : Array(columns).fill(1);
      grid.className = `grid ${row.tall_first ? "tall-first" : ""} ${row.small ? "tight" : ""}`;
      grid.style.gridTemplateColumns = widths.map((w) => `minmax(0, ${w}fr)`).join(" ");
      grid.style.gridAutoRows = row.height ? `minmax(${row.height}px, 1fr)` : "auto";
      grid.style.flex = row.height ? `${row.height * lines} 0 ${row.height * lines + GRID_GAP_PX * (lines - 1)}px` : "none";
      if (elements.length !== grid.children.length || elements.some((e, k) => e !== grid.children[k])) {
        grid.replaceChildren(...elements);
      }
      return grid;
    });
    this.cards.querySelector(".empty")?.remove();
    while (this.cards.children.length > grids.length) this.cards.lastChild.remove();
    this.cards.append(...grids.slice(this.cards.children.length));
    if (!view) this.cards.append(emptyNote(Boolean(this.builder)));
    if (!keepZoom) this.cards.scrollTop = 0;
    this.charts = jobs.map((job) => job.chart);
    // An array's name stands for its content, so a chart with the same description needs no work.
    for (const job of jobs) job.state = JSON.stringify([job.card, job.options.axisTitles]);
    const changed = jobs.filter((job) => !keepZoom || job.state !== job.chart.state);
    const cards = await Promise.all(changed.map((job) => decodeCard(job.card, arrays)));
    for (const [k, { chart, options, state }] of changed.entries()) {
      await chart.show(cards[k], { ...options, window: cards[k].x.name === RECORD_AXIS ? this.window : null });
      chart.state = state;
    }
  }

  // Charts along the same axis zoom together.
  onZoom(chart) {
    const { name, span } = chart.card.x;
    for (const other of this.charts) {
      if (other !== chart && other.card?.x.name === name && !other.card.image) other.zoomTo(chart.span);
    }
    if (name !== RECORD_AXIS) return;
    this.window = chart.span.every((end, k) => end === span[k]) ? null : chart.span;
    clearTimeout(this.timer);
    if (this.served) this.timer = setTimeout(() => this.refresh(), ZOOM_DEBOUNCE_MS);
  }
}

async function startSaved(parent, packed, arrays) {
  Bokeh.set_log_level("warn");
  const { frame, trees, cards } = JSON.parse(new TextDecoder().decode(await inflate(packed)));
  new DashboardApp(parent, async ({ view, selections }) => {
    view ??= frame.views[0];
    const selectors = [];
    let node = trees[view];
    while (node.selector) {
      const { name, options, value } = node.selector;
      selectors.push({ name, options, value: options.includes(selections[name]) ? selections[name] : value });
      node = node.children[options.indexOf(selectors.at(-1).value)];
    }
    const rows = node.rows.map((row) => ({ ...row, cards: row.cards.map((name) => cards[name]) }));
    return { frame, view, selectors, rows, arrays };
  }).refresh();
}
