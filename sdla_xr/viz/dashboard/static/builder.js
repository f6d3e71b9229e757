// Building the link: the diagram that can be edited, the toolbar, and what is needed next.
// The link is held by the server. Each edit is sent at once, and its answer describes all anew.

const BLOCK_PATHS = ["deembed", "embed"];
const MAX_LISTED_PROBLEMS = 2;
// After these, the keys of a field may lead to another block.
const REARRANGING_EDITS = ["add_block", "move", "remove", "kind", "signal", "undo", "redo", "reset"];

class LinkBuilder {
  constructor(app, connection, state) {
    Object.assign(this, { app, connection, state, selected: null, pending: 0 });
    this.form = new LinkForm(this);
    this.chooser = new FileChooser((request) => this.lookUp(request));
    this.saving = new SaveBar(state.file, (action) => this.edit(action));
    [this.buttons, this.steps, this.status] = [h("div.tables"), h("div.steps"), h("div.status", { "aria-live": "polite" })];
    app.diagram.before(this.buttons);
    app.diagram.after(h("div.toolbar", {}, this.status, this.steps, this.saving.element));
    app.root.append(this.chooser.element);
    app.root.classList.add("building");
    app.root.addEventListener("keydown", (event) => this.onKey(event));
    if (connection.inNotebook) {
      // A notebook would take the keys that are pressed here as its own shortcuts.
      app.root.addEventListener("keydown", (event) => event.stopPropagation());
      app.root.getRootNode().host?.setAttribute("data-lm-suppress-shortcuts", true);
    } else {
      // With nothing in focus, the keys go to the body.
      document.addEventListener("keydown", (event) => event.composedPath()[0] === document.body && this.onKey(event));
    }
    app.revision = state.revision;
    this.draw();
    if (state.problems.length) this.select(state.problems[0].keys, { focuses: !connection.inNotebook });
  }

  // "data-editing" counts what the page still waits for.
  async track(promise) {
    this.app.root.dataset.editing = ++this.pending;
    try {
      return await promise;
    } finally {
      this.app.root.dataset.editing = --this.pending;
    }
  }

  lookUp(request) {
    return this.track(this.connection.ask({ look_up: request }));
  }

  // With `selects`, the form of what the edit made opens. With `focuses`, the focus goes to it.
  edit(request, options = {}) {
    // A block is named by its position, so a second press before the answer would hit its neighbour.
    if (!["add_block", "move", "remove"].includes(request.do)) return this.track(this.send(request, options));
    return (this.rearranging ??= this.track(this.send(request, options)).finally(() => (this.rearranging = null)));
  }

  async send(request, { selects, focuses, field }) {
    const asked = this.selected;
    const answer = await this.connection.ask({ build: { ...request, selects, selected: asked } });
    if (field && this.form.typed.get(field)?.text === request.text) {
      if (answer.error) this.form.typed.get(field).error = answer.error;
      else this.form.typed.delete(field);
    }
    if (!answer.diagram) return this.app.error.replaceChildren(answer.error);
    if (REARRANGING_EDITS.includes(request.do)) this.form.typed.clear();
    if (request.do !== "look") this.refusal = field ? null : answer.error;
    const isChanged = answer.revision !== this.state.revision;
    // Something else may have been selected in the meantime. Its own answer follows.
    const isWanted = this.selected === asked || (selects && !field);
    this.state = { ...answer, form: isWanted ? answer.form : this.state.form };
    if (isWanted && keyText(answer.form?.keys) !== keyText(asked)) this.selected = answer.form?.keys ?? null;
    if (request.do !== "look") (this.saving.prompt.replaceChildren(), this.saving.update(answer));
    this.draw();
    if (focuses && isWanted && answer.form && !answer.error) this.form.focus(answer.edited ?? focuses);
    // The open view follows the block or the test point that is being edited.
    const selector = { deembed: "block", embed: "block", test_points: "test point" }[this.state.form?.keys[0]];
    if (isChanged && selector) this.app.selections[selector] = this.state.form.title;
    this.app.linkChanged(answer.revision);
    return answer;
  }

  editField({ keys, do: kind = "set" }, text, options = {}) {
    this.form.typed.set(keyText(keys), { text });
    return this.edit({ do: kind, keys, text }, { field: keyText(keys), selects: kind === "rename", ...options });
  }

  browse(field) {
    const choose = (value, adds) => (this.form.typed.delete(keyText(field.keys)), this.edit({ do: adds ? "append" : "set", keys: field.keys, value }));
    this.chooser.open(field, choose);
  }

  select(keys, { focuses } = {}) {
    this.selected = keys;
    return this.edit({ do: "look" }, { focuses: focuses && keys });
  }

  close() {
    const opener = this.app.root.querySelector('main [aria-current="true"]');
    this.selected = this.state.form = null;
    this.draw();
    opener?.focus();
  }

  // The link has run, or was changed on another page: either may change its problems.
  refresh() {
    return this.edit({ do: "look" });
  }

  draw() {
    const { state, app } = this;
    morphChildren(app.diagram, state.diagram.map((row) => this.diagramRow(row)));
    morphChildren(this.buttons, state.buttons.map((button) => this.tableButton(button)));
    const step = (label, shortcut, isPossible) =>
      h("button.secondary", { "aria-disabled": !isPossible, title: shortcut, onclick: () => this.edit({ do: label.toLowerCase() }) }, label);
    morphChildren(this.steps, [step("Undo", "Ctrl+Z", state.can_undo), step("Redo", "Ctrl+Shift+Z", state.can_redo)]);
    morphChildren(this.status, this.statusLines());
    this.saving.showUnsaved(state.unsaved);
    app.showForm(state.form && this.form.element);
    if (state.form) this.form.show(state);
  }

  statusLines() {
    const { problems, next } = this.state;
    const line = ({ keys, kind, place, message }) =>
      h(`button.problem.${kind}`, { "data-key": keyText(keys), title: message, onclick: () => this.select(keys, { focuses: true }) },
        h("b", {}, kind === "needed" ? "Next: " : "Mistake: ", place), message !== "Needed" && `${place ? ". " : ""}${message}`);
    const rest = problems.length - MAX_LISTED_PROBLEMS;
    const retry = problems[0]?.is_from_run && h("button.text", { onclick: () => this.edit({ do: "retry" }) }, "Try again");
    if (this.refusal) return [h("span.problem.mistake", { role: "alert", title: this.refusal }, this.refusal)];
    return problems.length ? [...problems.slice(0, MAX_LISTED_PROBLEMS).map(line), rest > 0 && h("small", {}, `and ${rest} more`), retry] : [h("span.hint", {}, next)];
  }

  isSelected(table) {
    return Boolean(table && this.state.form && keyText(table) === keyText(this.state.form.keys));
  }

  tableButton({ label, table, is_set, edit, help }) {
    const problem = !edit && this.state.problems.find(({ keys }) => startsWith(keys, table));
    const onclick = (event) => (edit ? this.edit(edit, { selects: true, focuses: true }) : this.select(table, { focuses: !event.detail }));
    const state = { "data-key": label, "data-problem": problem?.kind ?? "", "aria-current": this.isSelected(table), title: help, onclick };
    return h(`button.chip.${edit ? "absent" : is_set ? "set" : ""}`, state, edit ? `+ ${label}` : label);
  }

  diagramRow({ title, items }) {
    const drawn = items.flatMap((item, k) => [k > 0 && h("i.wire"), this.diagramItem(item)]);
    return h("div.path", { "data-key": title, role: "group", "aria-label": title }, h("span.label", {}, title), drawn);
  }

  diagramItem(item) {
    const state = { "data-key": `${item.kind} ${item.name}`, style: { "--colour": item.colour ?? "" } };
    const add = (request) => (event) => void (event.detail > 1 || this.edit(request, { selects: true, focuses: true }));
    const named = (label) => ({ ...state, "aria-label": label, title: label });
    if (item.kind === "gap") {
      const { path, position } = item;
      const ondragover = (event) => void (this.dragged && event.preventDefault());
      const label = `Add a block to the ${path === "embed" ? "simulated" : "measured"} path, at ${position + 1}`;
      return h("button.gap", { ...named(label), onclick: add({ do: "add_block", path, position }), ondragover, ondrop: () => this.drop(item) }, "+");
    }
    if (item.kind === "plane") {
      return h(`button.plane.${item.is_default_point ? "default" : ""}`, { ...named(`Place a test point at ${item.name}`), onclick: add({ do: "add_point", plane: item.name }) });
    }
    if (item.kind === "absent") return h("button.absent.block", { ...state, onclick: add({ do: "set", keys: item.table, value: {} }) }, `+ ${item.name}`);
    const content = [h("b", {}, item.flipped && "⇄ ", item.name), item.detail && h("small", {}, item.detail)];
    if (!item.table && !item.view) return h(`div.${item.kind}`, state, content);
    const onclick = (event) => {
      // A press by the keyboard has no `detail`, and moves the focus into the form.
      // A part inside another table, such as the probe's load, is unfolded in that table's form.
      const isInner = typeof item.table?.[1] === "string" && item.kind !== "point";
      if (isInner) this.form.unfolded.set(keyText(item.table), true);
      if (item.table) this.select(item.table, { focuses: !event.detail || isInner });
      if (item.view) this.app.openIfThere(item.view, item.selections);
    };
    const title = [item.name, item.detail, item.flipped && "flipped"].filter(Boolean).join(": ");
    Object.assign(state, { title, onclick, onkeydown: (event) => void this.onItemKey(event, item), "aria-current": this.isSelected(item.table), "data-problem": item.problem ?? "" });
    if (BLOCK_PATHS.includes(item.table?.[0])) {
      const drag = (keys) => ((this.dragged = keys), this.app.diagram.classList.toggle("dragging", Boolean(keys)));
      Object.assign(state, { draggable: true, ondragstart: (e) => (e.dataTransfer.setData("text/plain", item.name), drag(item.table)), ondragend: () => drag(null) });
    }
    return h(`button.${item.kind}.${item.bypassed ? "bypassed" : ""}`, state, content);
  }

  drop({ path, position }) {
    const keys = this.dragged;
    this.edit({ do: "move", keys, path, position: position - (keys[0] === path && keys[1] < position) }, { selects: true });
  }

  // The shortcuts of a block or a test point are those of the buttons in its form.
  async onItemKey(event, item) {
    const key = `${event.altKey ? "Alt+" : ""}${event.key.replace("Backspace", "Delete").replace(/^.$/, (c) => c.toLowerCase())}`;
    if (!item.table || event.ctrlKey || event.metaKey || !/^(Alt\+Arrow(Left|Right)|Delete|f|b)$/.test(key)) return;
    event.preventDefault();
    const { form } = (await this.select(item.table)) ?? {};
    const edit = form?.actions.find((action) => action.shortcut === key)?.edit;
    if (!edit) return;
    await this.edit(edit, { selects: edit.do === "move" });
    (this.app.diagram.querySelector('[aria-current="true"]') ?? this.app.diagram.querySelector("button")).focus();
  }

  // The arrow keys move the focus along a path, and to the nearest item of the next one.
  moveFocus(event, from) {
    const [along, across] = [{ ArrowLeft: -1, ArrowRight: 1 }[event.key], { ArrowUp: -1, ArrowDown: 1 }[event.key]];
    if (event.altKey || !(along || across)) return;
    event.preventDefault();
    const rows = [...this.app.diagram.children];
    const row = rows[rows.indexOf(from.parentNode) + (across ?? 0)];
    const buttons = [...(row?.querySelectorAll("button") ?? [])];
    const distance = (button) => Math.abs(button.offsetLeft - from.offsetLeft);
    (along ? buttons[buttons.indexOf(from) + along] : buttons.sort((a, b) => distance(a) - distance(b))[0])?.focus();
  }

  onKey(event) {
    const target = event.composedPath()[0];
    const key = event.ctrlKey || event.metaKey ? `Ctrl+${event.key.toLowerCase()}` : event.key;
    if (this.chooser.element.open) return;
    if (target.matches(".path button")) this.moveFocus(event, target);
    if (key === "Escape" && (this.form.typed.delete(target.dataset.field) || target.isBeingTyped)) {
      target.isBeingTyped = false;
      this.draw();
    } else if (key === "Escape" && this.state.form) this.close();
    // While text is being typed, the keys undo that text.
    const step = { "Ctrl+z": event.shiftKey ? "redo" : "undo", "Ctrl+y": "redo" }[key];
    if (!(key === "Ctrl+s" || (step && !target.isBeingTyped && target !== this.saving.file))) return;
    event.preventDefault();
    event.stopPropagation();
    if (step) return void this.edit({ do: step });
    if (target.isBeingTyped) target.dispatchEvent(new Event("change"));
    this.saving.save("save");
  }
}
