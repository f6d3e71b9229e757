// Everything around the charts: the diagram, the selectors and the link's settings.

// With more options or characters than fit beside each other, a selector is a drop-down list.
const MAX_BUTTONS = 7;
const MAX_BUTTON_CHARACTERS = 56;

function diagramRows(rows, isOpen, open) {
  const item = (it) => {
    const state = { title: [it.name, it.detail].filter(Boolean).join(": "), style: { "--colour": it.colour ?? "" } };
    const action = it.view ? { onclick: () => open(it), "aria-pressed": isOpen(it) } : {};
    const tag = `${it.view ? "button" : "div"}.${it.kind}.${it.bypassed ? "bypassed" : ""}`;
    return h(tag, { ...state, ...action }, h("b", {}, it.name), it.detail && h("small", {}, it.detail));
  };
  const joinWithWires = (items) => items.flatMap((it, k) => [k > 0 && h("i.wire"), item(it)]);
  return rows.map((row) => h("div.path", {}, h("span.label", {}, row.title), joinWithWires(row.items)));
}

function selector({ name, options, value }, choose) {
  const label = name.trim();
  if (options.length > MAX_BUTTONS || options.join("").length > MAX_BUTTON_CHARACTERS) {
    const list = options.map((option) => new Option(option, option, false, option === value));
    const select = h("select", { "aria-label": label, onchange: (e) => choose(name, e.target.value) }, list);
    return h("label.selector", {}, h("span.label", {}, label), select);
  }
  const button = (option) => h("button", { "aria-pressed": option === value, onclick: () => choose(name, option) }, option);
  const group = h("span.segments", { role: "group", "aria-label": label }, options.map(button));
  return h("div.selector", {}, h("span.label", {}, label), group);
}

// Built once and then updated, so that an answer never overwrites what is being typed.
class LinkSettings {
  constructor(editor, sendAction) {
    this.inputs = new Map();
    const group = ({ title, fields }) => [h("h2", {}, title), h("div.fields", {}, fields.map((f) => this.field(f, sendAction)))];
    this.file = h("input", { value: editor.file, "aria-label": "File name", spellcheck: false });
    this.file.oninput = () => this.prompt.replaceChildren();
    this.prompt = h("div.prompt");
    this.state = h("small");
    this.follow = h("button.action", { onclick: () => sendAction({ do: "follow", value: !this.following }) });
    this.count = h("small");
    this.save = (how) => sendAction({ do: how, value: this.file.value });
    this.element = h(
      "section.settings",
      {},
      editor.live && [h("h2", {}, "Scope"), h("div.line", {}, this.follow, this.count)],
      editor.groups.flatMap(group),
      h("h2", {}, "Link file ", this.state),
      h(
        "div.line",
        {},
        this.file,
        h("button.action", { onclick: () => this.save("save") }, "Save"),
        h("button.secondary", { onclick: () => sendAction({ do: "reset" }), title: "Back to the link as it was opened" }, "Reset"),
      ),
      this.prompt,
    );
  }

  field({ key, label, kind, options }, sendAction) {
    const types = { check: { type: "checkbox" }, count: { type: "number", min: 0 }, number: { type: "text" } };
    const input = kind === "select" ? h("select", {}, options.map((o) => new Option(o, o))) : h("input", types[kind]);
    input.setAttribute("aria-label", kind === "check" ? `Bypass ${label}` : label);
    input.oninput = () => (input.edited = true);
    input.onchange = () => {
      input.edited = false;
      sendAction({ do: "change", key, value: kind === "check" ? input.checked : input.value.trim() });
    };
    this.inputs.set(key, input);
    return h(`label.${kind}`, { title: label }, h("span", {}, label), input);
  }

  update(answer, noPendingActions) {
    const { groups, unsaved, live } = answer.editor;
    for (const { key, kind, value, hint, disabled } of noPendingActions ? groups.flatMap((g) => g.fields) : []) {
      const input = this.inputs.get(key);
      if (kind === "check") input.checked = value;
      else if (!input.edited) input.value = value ?? "";
      Object.assign(input, { placeholder: hint ?? "", disabled: Boolean(disabled) });
    }
    this.state.textContent = unsaved ? "changed, not saved" : "";
    this.following = Boolean(live?.following);
    this.follow.textContent = this.following ? "Pause" : "Follow scope";
    this.count.textContent = live ? `acquisition ${live.count}` : "";
    if (answer.message) this.prompt.replaceChildren(answer.message);
    if (answer.exists) {
      const cancel = h("button.secondary", { onclick: () => this.prompt.replaceChildren() }, "Cancel");
      const replace = h("button.action.danger", { onclick: () => this.save("overwrite") }, "Overwrite");
      this.prompt.replaceChildren(h("p", {}, `${answer.exists} exists. Its comments will be lost.`), replace, " ", cancel);
    }
  }
}
