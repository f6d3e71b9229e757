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

function emptyNote(canBuild) {
  const steps = "The line under the diagram says what it needs next. Press + on a path to add a block, and a ring to place a test point.";
  const bare = "To build it, open the whole address that the dashboard printed, with its secret.";
  return h("div.empty", {}, h("h3", {}, "This link has nothing to show yet"), h("p", {}, canBuild ? steps : bare));
}

// The link file's name, with Save and Reset.
class SaveBar {
  constructor(name, sendAction) {
    this.file = h("input", { value: name, "aria-label": "File name", spellcheck: false });
    this.file.oninput = () => this.prompt.replaceChildren();
    this.file.onkeydown = (event) => void (event.key === "Enter" && this.save("save"));
    this.prompt = h("div.prompt", { role: "status" });
    this.state = h("small.unsaved");
    this.save = (how) => sendAction({ do: how, value: this.file.value });
    const reset = h("button.secondary", { onclick: () => sendAction({ do: "reset" }), title: "Back to the link as it was opened" }, "Reset");
    this.element = h("div.saving", {}, h("div.line", {}, this.file, h("button.action", { onclick: () => this.save("save") }, "Save"), reset), this.prompt);
  }

  showUnsaved(unsaved) {
    this.state.textContent = this.element.title = unsaved ? "changed, not saved" : "";
    this.element.classList.toggle("changed", unsaved);
  }

  update({ message, exists, keeps_comments }) {
    if (message) this.prompt.replaceChildren(message);
    if (!exists) return;
    const cancel = h("button.secondary", { onclick: () => this.prompt.replaceChildren() }, "Cancel");
    const replace = h("button.action.danger", { onclick: () => this.save("overwrite") }, "Overwrite");
    this.prompt.replaceChildren(h("p", {}, `${exists} exists.${keeps_comments ? "" : " What it holds now will be lost."}`), replace, " ", cancel);
    cancel.focus();
  }
}

// Fields are made again only if the link has others, so that an answer never overwrites what is being typed.
class LinkSettings {
  constructor(editor, sendAction, saves) {
    Object.assign(this, { sendAction, groups: h("div"), count: h("small"), saving: saves && new SaveBar(editor.file, sendAction) });
    this.follow = h("button.action", { onclick: () => sendAction({ do: "follow", value: !this.following }) });
    this.scope = h("div", {}, h("h2", {}, "Scope"), h("div.line", {}, this.follow, this.count));
    this.element = h("section.settings", {}, this.scope, this.groups, saves && [h("h2", {}, "Link file ", this.saving.state), this.saving.element]);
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
    const layout = JSON.stringify(groups.map((g) => g.fields.map((f) => [f.key, f.label, f.options])));
    if (layout !== this.layout) {
      Object.assign(this, { layout, inputs: new Map() });
      const group = ({ title, fields }) => [h("h2", {}, title), h("div.fields", {}, fields.map((f) => this.field(f, this.sendAction)))];
      this.groups.replaceChildren(...groups.flatMap(group));
    }
    for (const { key, kind, value, hint, disabled } of noPendingActions ? groups.flatMap((g) => g.fields) : []) {
      const input = this.inputs.get(key);
      if (kind === "check") input.checked = value;
      else if (!input.edited) input.value = value ?? "";
      Object.assign(input, { placeholder: hint ?? "", disabled: Boolean(disabled) });
    }
    this.following = Boolean(live?.following);
    this.follow.textContent = this.following ? "Pause" : "Follow scope";
    this.count.textContent = live ? `acquisition ${live.count}` : "";
    this.scope.hidden = !live;
    this.element.hidden = !(this.saving || live || groups.length);
    if (!this.saving) return;
    this.saving.showUnsaved(unsaved);
    this.saving.update(answer);
  }
}
