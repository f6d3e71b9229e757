// The form of what is selected in the link. The server describes its fields, from the link's schema.

const keyText = (keys) => JSON.stringify(keys);
const startsWith = (keys, start) => start.every((key, k) => keys[k] === key);
const HANDLERS = ["click", "change", "input", "keydown", "focus", "toggle", "dragstart", "dragend", "dragover", "drop"];

// Make `old` look like `fresh`, but keep its elements: so the focus, what is being typed and a click
// that has begun all survive an answer. An element's "data-key" says which one it is.
function morph(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) return void (old.data === fresh.data || (old.data = fresh.data));
  for (const { name } of [...old.attributes]) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  for (const name of HANDLERS) old[`on${name}`] = fresh[`on${name}`];
  const { value, checked } = fresh;
  if (!old.hasAttribute("data-keep")) morphChildren(old, [...fresh.childNodes]);
  if (old.matches("input, select") && !old.isBeingTyped) Object.assign(old, old.value === value ? {} : { value }, { checked });
}

function morphChildren(parent, children) {
  const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? node.classList?.[0]}`;
  const free = [...parent.childNodes];
  const kept = children.filter(Boolean).map((child) => {
    const k = free.findIndex((node) => identity(node) === identity(child));
    if (k < 0) return child;
    morph(free[k], child);
    return free.splice(k, 1)[0];
  });
  // Removing the field that has the focus must not send what it holds.
  for (const node of free) {
    for (const input of node.querySelectorAll?.("input") ?? []) input.onchange = null;
    node.remove();
  }
  kept.forEach((node, k) => parent.childNodes[k] === node || parent.insertBefore(node, parent.childNodes[k] ?? null));
}

// The ports of a block beside the thru that they make.
class ThruPanel {
  constructor(builder) {
    this.builder = builder;
    this.chart = new ChartCard("plain", () => {});
    [this.ports, this.notes] = [h("div.ports"), h("div.notes")];
    this.element = h("div.thru-body", { hidden: true }, this.ports, this.chart.element, this.notes);
  }

  async update(keys, revision) {
    const wanted = (this.wanted = keyText([keys, revision]));
    if (wanted === this.shown) return;
    // The plot of another block goes at once, and an older one of this block fades.
    this.element.hidden ||= keyText(keys) !== keyText(this.keys);
    this.element.setAttribute("aria-busy", true);
    if (this.running) return void (this.next = [keys, revision]);
    Object.assign(this, { running: true, next: null });
    const answer = await this.builder.lookUp({ do: "thru", keys });
    if (wanted === this.wanted) await this.show(keys, answer, wanted);
    this.running = false;
    if (this.next) await this.update(...this.next);
  }

  async show(keys, { ports, card, arrays, notes, error }, shown) {
    Object.assign(this, { keys, shown });
    morphChildren(this.ports, ports ? this.portFields([...keys, "ports"], ports) : []);
    this.notes.replaceChildren(...(notes ?? [error]).map((note) => h("p", {}, note)));
    this.element.hidden = false;
    this.chart.element.hidden = !card;
    // The plot may have pushed the field that has the focus out of sight.
    this.builder.form.element.querySelector(":focus")?.scrollIntoView({ block: "nearest" });
    if (card && this.element.isConnected) await this.chart.show(await decodeCard(card, arrays), { axisTitles: [true, true], small: true });
    this.element.removeAttribute("aria-busy");
  }

  portFields(keys, { labels, roles, values, is_given, is_needed }) {
    const set = (value) => this.builder.edit({ do: "set", keys, value });
    // A port that is in use elsewhere changes places with this one.
    const choose = (k, port) => set(values.map((own, j) => (j === k ? port : own === port ? values[k] : own)));
    const field = (role, k) => {
      const options = labels.map((port) => new Option(port, port, false, port === values[k]));
      const select = h("select", { "aria-label": `${role} port`, onchange: (e) => choose(k, Number(e.target.value)) }, options);
      return h("label", { "data-key": role }, h("span", {}, role), select);
    };
    const half = Math.ceil(roles.length / 2);
    const [label, value] = is_given ? ["Automatic", null] : ["Use these", values];
    const state = is_given ? "as given" : is_needed ? "to be chosen" : "automatic";
    return [
      h("div.side", {}, roles.slice(0, half).map(field)),
      h("div.body", {}, h("b", {}, "Ports"), h("small", {}, state), (is_given || is_needed) && h("button.text", { onclick: () => set(value) }, label)),
      h("div.side.out", {}, roles.slice(half).map((role, k) => field(role, k + half))),
    ];
  }
}

class LinkForm {
  constructor(builder) {
    this.builder = builder;
    this.body = h("div.form-body");
    this.help = h("p.help");
    this.element = h("section.form", { "aria-label": "Settings" }, this.body, this.help);
    this.thru = new ThruPanel(builder);
    this.unfolded = new Map();
    // Text that the link refused, or has yet to answer, by its field. It stays until it is typed over.
    this.typed = new Map();
  }

  show({ form, problems, revision }) {
    const isNew = keyText(form.keys) !== keyText(this.form?.keys);
    this.form = form;
    this.placeProblems(form, problems);
    const close = h("button.close", { onclick: () => this.builder.close(), "aria-label": "Close", title: "Close (Esc)" }, "×");
    const actions = form.actions.map((action) => this.action(action));
    morphChildren(this.body, [
      h("header", {}, h("h3", { title: form.title }, form.title), h("small", {}, form.subtitle), actions.length === 1 && actions[0], close),
      h("div.actions", {}, actions.length > 1 && actions),
      h("div.table-problems", {}, this.messages(form.keys)),
      h("div.rows", {}, this.rows(form)),
    ]);
    if (!this.body.querySelector("[data-field]:focus")) this.help.replaceChildren(form.help);
    if (isNew) this.element.parentElement?.closest("aside")?.scrollTo(0, 0);
    const host = this.body.querySelector(".thru");
    if (host && this.thru.element.parentNode !== host) host.append(this.thru.element);
    if (host) this.builder.track(this.thru.update(form.keys, revision));
  }

  // Each problem goes to the innermost field or group that holds its key, and unfolds it.
  placeProblems(form, problems) {
    const walk = (item) => [item, ...[item.inline, item.items, item.more].flatMap((list) => list ?? []).flatMap(walk)];
    const places = walk(form).filter((item) => item.keys);
    this.problems = new Map();
    for (const problem of problems) {
      const holders = places.filter((item) => startsWith(problem.keys, item.keys));
      const place = holders.sort((a, b) => b.keys.length - a.keys.length)[0];
      if (place) this.problems.set(keyText(place.keys), [...(this.problems.get(keyText(place.keys)) ?? []), problem]);
    }
    for (const [key, { error }] of this.typed) if (error) this.problems.set(key, [{ kind: "mistake", message: `Not changed: ${error}` }]);
    this.hasProblem = (items) => items.flatMap(walk).some((item) => this.problems.has(keyText(item.keys)));
  }

  messages(keys) {
    const shown = (this.problems.get(keyText(keys)) ?? []).filter((problem) => problem.message !== "Needed");
    return shown.map(({ kind, message }) => h(`p.problem.${kind}`, { role: "alert" }, message));
  }

  action({ label, name, shortcut, pressed, edit }) {
    const keys = shortcut && `${shortcut.replace("Arrow", "").replace(/^.$/, (c) => c.toUpperCase())} on the diagram`;
    const state = { "data-key": name ?? label, "aria-label": name ?? label, title: [name, keys].filter(Boolean).join(": "), "aria-disabled": !edit };
    const onclick = () => edit && this.builder.edit(edit, { selects: edit.do === "move" });
    return h(`button.secondary.${label === "Remove" ? "last" : ""}`, { ...state, ...(pressed === undefined ? {} : { "aria-pressed": pressed }), onclick }, label);
  }

  // A fold is open from the start if something in it is set, and always while it holds a problem.
  isOpen(key, atFirst, items) {
    if (this.hasProblem(items)) this.unfolded.set(key, true);
    if (!this.unfolded.has(key) && atFirst) this.unfolded.set(key, true);
    return Boolean(this.unfolded.get(key));
  }

  toggle(key, isOpen, label, text) {
    const onclick = ({ currentTarget: button }) => {
      this.unfolded.set(key, !isOpen);
      this.builder.draw();
      // What has opened may lie behind the box of help.
      if (!isOpen) (button.nextElementSibling?.closest(".row") ?? button.closest(".row"))?.scrollIntoView({ block: "nearest" });
    };
    return h("button.fold", { onclick, "aria-expanded": isOpen, "aria-label": label, title: label }, text);
  }

  rows({ keys, items, more, name }) {
    const key = `more ${keyText(keys)}`;
    const count = more.filter((item) => item.is_set).length;
    const isOpen = this.isOpen(key, count > 0, more);
    const text = count ? `More (${count} set)` : "More";
    const fold = more.length > 0 && this.toggle(key, isOpen, name ? `More ${name} settings` : "More settings", text);
    return [...items.map((item) => this.row(item)), fold, ...(isOpen ? more.map((item) => this.row(item)) : [])];
  }

  // A row stays the same element when its block moves, or its test point is renamed.
  rowKey({ keys, label }) {
    return keyText(keys ? [keys[0], ...keys.slice(this.form.keys.length)] : label);
  }

  row(item) {
    const state = { "data-key": this.rowKey(item) };
    const remove = item.remove && h("button.close", { onclick: () => this.builder.edit(item.remove), "aria-label": `Remove ${item.name ?? item.label}`, title: "Remove" }, "×");
    if (item.kind === "thru") return h("div.thru", { "data-keep": "" });
    if (item.kind === "heading") return h("div.heading", state, h("h2", {}, item.label), remove);
    if (item.kind === "segments") {
      const button = ({ label, pressed, edit }) => h("button", { "aria-pressed": pressed, onclick: () => this.builder.edit(edit) }, label);
      return h("div.segments", { ...state, role: "group", "aria-label": item.label }, item.buttons.map(button));
    }
    if (item.kind === "adder") return h("div.row.adder", state, h("div.inputs", {}, this.adder(item)), this.messages(item.keys));
    const focus = (e) => e.currentTarget.parentNode.querySelector("input, select, .fold")?.focus();
    const label = h("span.name", { title: item.help, onclick: focus }, item.label);
    if (item.kind !== "group") return h("div.row", state, label, h("div.inputs", {}, this.input(item), remove), this.messages(item.keys));
    const inside = [...item.items, ...item.more];
    const isOpen = inside.length > 0 && this.isOpen(keyText(item.keys), item.is_open, inside);
    const text = item.inline.length ? "" : item.is_set ? "set" : "not set";
    const fold = inside.length > 0 && this.toggle(keyText(item.keys), isOpen, `${item.name} options`, text);
    const inputs = item.inline.flatMap((field) => this.input(field, item.inline.length > 1));
    const messages = [item, ...item.inline].flatMap((one) => this.messages(one.keys));
    return h("div.row", state, label, h("div.inputs", {}, inputs, fold, remove), messages, isOpen && h("div.rows.inner", {}, this.rows(item)));
  }

  // What every input has: its name, its key, its problem, and its description while it has the focus.
  common(item) {
    const problem = this.problems.get(keyText(item.keys))?.[0];
    const path = item.keys.filter((key) => typeof key === "string" && !/^[?+]+$/.test(key)).join(".");
    const onfocus = () => this.help.replaceChildren(h("code", {}, path), " ", item.help ?? "");
    const state = { "aria-label": item.name ?? item.label, "data-field": keyText(item.keys), "data-problem": problem?.kind ?? "" };
    return { ...state, "aria-invalid": problem?.kind === "mistake", "aria-description": item.help ?? "", onfocus };
  }

  input(item, isLabelled = false) {
    const send = (text) => this.builder.editField(item, text);
    if (item.kind === "check") {
      return h("input", { ...this.common(item), type: "checkbox", checked: item.on, onchange: () => this.builder.edit(item.edit) });
    }
    const text = this.typed.get(keyText(item.keys))?.text ?? item.text;
    if (item.kind === "select") {
      const none = item.is_required ? [] : [new Option(item.default ? `${item.default} (default)` : "–", "")];
      const options = [...new Set([...item.options, text])].filter(Boolean).map((option) => new Option(option, option, false, option === text));
      return h("select", { ...this.common(item), onchange: (e) => send(e.target.value) }, none, options);
    }
    const input = this.textInput(item, text, send);
    const isNeeded = input.dataset.problem === "needed";
    input.placeholder = item.default || (isNeeded || item.shows_example ? (item.example ? `such as ${item.example}` : "needed") : "");
    const browse = () => this.builder.browse(item);
    if (item.file) {
      input.placeholder = item.options.length ? "a name, or a file" : "a file";
      input.onkeydown = (event) => {
        if (event.key !== "Enter" || event.target.value || event.target.isBeingTyped) return;
        event.preventDefault();
        browse();
      };
    }
    return [
      h("span.box", { "data-key": this.rowKey(item) }, isLabelled && h("small", {}, item.label.toLowerCase()), input, this.suggestions(item), !/[a-zΩ%]\s*$/i.test(text || input.placeholder) && item.unit && h("small.unit", {}, item.unit)),
      item.file && h("button.secondary.browse", { onclick: browse, "aria-label": `Choose ${item.name}`, title: "Choose a file" }, "…"),
      item.as_table && h("button.fold", { onclick: () => this.builder.edit(item.as_table), "aria-label": `Set ${item.name} key by key`, title: "Set it key by key" }),
    ];
  }

  textInput(item, value, send) {
    const input = h("input", { ...this.common(item), type: "text", value, spellcheck: false, autocomplete: "off" });
    if (item.options?.length) input.setAttribute("list", `options ${keyText(item.keys)}`);
    input.oninput = (e) => (e.target.isBeingTyped = true);
    input.onchange = (e) => ((e.target.isBeingTyped = false), send(e.target.value));
    return input;
  }

  suggestions({ keys, options }) {
    return options?.length > 0 && h("datalist", { id: `options ${keyText(keys)}` }, options.map((option) => new Option(option, option)));
  }

  adder(item) {
    const add = (input) => {
      input.isBeingTyped = false;
      if (input.value.trim()) this.builder.editField({ ...item, do: "add_key" }, input.value, { focuses: true });
    };
    const input = this.textInput(item, this.typed.get(keyText(item.keys))?.text ?? "", () => {});
    input.placeholder = `${item.label}…`;
    input.onchange = null;
    // A choice from the list is no typing, and adds at once.
    input.oninput = (e) => ([undefined, "insertReplacementText"].includes(e.inputType) && item.options.includes(e.target.value) ? add(e.target) : (e.target.isBeingTyped = true));
    input.onkeydown = (e) => void (e.key === "Enter" && add(e.target));
    const onclick = (e) => add(e.currentTarget.parentNode.querySelector("input"));
    return [h("span.box", {}, input, this.suggestions(item)), h("button.secondary", { onclick }, "Add")];
  }

  // Put the focus on the field at these keys, or else on the first one that needs it.
  focus(keys) {
    const fields = [...this.body.querySelectorAll("[data-field]")];
    const inside = fields.filter((field) => startsWith(JSON.parse(field.dataset.field), keys));
    const field = inside.find((one) => one.dataset.problem) ?? inside[0] ?? fields[0] ?? this.body.querySelector("button");
    field.focus();
    field.select?.();
  }
}
