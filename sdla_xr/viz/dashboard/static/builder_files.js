// Choosing a file. The server lists only what lies under the folder in which it was started.

const BYTE_UNITS = ["B", "kB", "MB", "GB", "TB"];

function formatBytes(bytes) {
  const power = Math.max(Math.min(Math.floor(Math.log10(bytes) / 3), BYTE_UNITS.length - 1), 0);
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${BYTE_UNITS[power]}`;
}

class FileChooser {
  constructor(lookUp) {
    this.lookUp = lookUp;
    this.folder = null;
    this.filter = h("input", { "aria-label": "Filter", placeholder: "Type to filter, or a pattern such as *.s4p", spellcheck: false });
    this.filter.oninput = () => ((this.position = 0), this.draw());
    this.filter.onkeydown = (event) => this.onKey(event);
    this.showAll = h("input", { type: "checkbox", onchange: () => this.draw() });
    [this.title, this.steps, this.extra] = [h("h3"), h("nav.steps"), h("span.extra")];
    this.list = h("div.files", { role: "listbox", "aria-label": "Files" });
    const cancel = h("button.secondary", { onclick: () => this.element.close() }, "Cancel");
    const foot = h("div.line", {}, h("label", {}, this.showAll, " All files"), this.extra, cancel);
    this.element = h("dialog.chooser", {}, this.title, this.steps, this.filter, this.list, foot);
  }

  // `choose(name, adds)` gets the name as the link file writes it.
  open(field, choose) {
    Object.assign(this, { field, choose });
    this.title.textContent = field.name === "File" ? "Choose a file" : `Choose a file: ${field.name}`;
    this.adds = h("input", { type: "checkbox" });
    this.listing = null;
    this.list.replaceChildren();
    this.element.showModal();
    return this.enter(this.folder);
  }

  async enter(folder) {
    this.filter.value = "";
    this.filter.focus();
    const listing = await this.lookUp({ do: "list", folder, kind: this.field.file });
    if (listing.error) {
      this.folder = null;
      return this.list.replaceChildren(h("p.problem.mistake", {}, listing.error));
    }
    Object.assign(this, { listing, folder: listing.steps.join("/"), position: 0 });
    this.draw();
  }

  pick(name) {
    this.element.close();
    this.choose(name, this.adds.checked);
  }

  // What can be picked: the pattern that was typed, the folders, and the files that suit.
  options() {
    const { entries, steps, value } = this.listing;
    const typed = this.filter.value.trim();
    const isPattern = /[*?]/.test(typed);
    const source = typed.replace(/[.+^${}()|[\]\\]/g, "\\$&").replaceAll("*", ".*").replaceAll("?", ".");
    const pattern = isPattern ? new RegExp(`^${source}$`) : new RegExp(source, "i");
    const matches = entries.filter((entry) => pattern.test(entry.name) && (entry.is_usual || typed || this.showAll.checked));
    const options = matches.map(({ name, is_folder, bytes, value }) =>
      is_folder ? { name, detail: "folder", is_folder, act: () => this.enter([...steps, name].join("/")) } : { name, detail: formatBytes(bytes), act: () => this.pick(value) },
    );
    const all = { name: `All that match ${typed}`, detail: `${matches.length} here`, act: () => this.pick(value === "." ? typed : `${value}/${typed}`) };
    const up = { name: "..", detail: "up", is_folder: true, act: () => this.enter(steps.slice(0, -1).join("/")) };
    return [...(isPattern ? [all] : steps.length && !typed ? [up] : []), ...options];
  }

  draw() {
    if (!this.listing) return;
    const { root, steps, value, left_out } = this.listing;
    const step = (name, k) => h("button.text", { onclick: () => this.enter(steps.slice(0, k).join("/")) }, name);
    this.steps.replaceChildren(...[root, ...steps].flatMap((name, k) => [k ? " / " : "", step(name, k)]));
    const row = ({ name, detail, is_folder, act }, k) =>
      h(`div.file.${is_folder ? "folder" : ""}`, { role: "option", "aria-label": name, "aria-selected": k === this.position, onclick: act }, h("span", {}, name), h("small", {}, detail));
    const rows = this.options().map(row);
    const note = left_out ? `${left_out} more are not listed. Type a pattern, or use the folder.` : rows.length ? "" : "No such file here. Only files under the folder in which the dashboard was started are offered.";
    this.list.replaceChildren(...rows, note && h("p.note", {}, note));
    rows[this.position]?.scrollIntoView({ block: "nearest" });
    const whole = h("button.secondary", { onclick: () => this.pick(value), title: "Each file in it is one acquisition" }, "Use this folder");
    const more = h("label", { title: "Two files are the lines of a pair if each is a two-port, and else a sweep" }, this.adds, " Add to the list");
    this.extra.replaceChildren(this.field.file === "waveform" && steps.length ? whole : this.field.takes_list && this.field.text ? more : "");
  }

  onKey(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!this.listing || !(step || event.key === "Enter")) return;
    event.preventDefault();
    const options = this.options();
    if (!step) return options[this.position]?.act();
    this.position = Math.max(Math.min(this.position + step, options.length - 1), 0);
    this.draw();
  }
}
