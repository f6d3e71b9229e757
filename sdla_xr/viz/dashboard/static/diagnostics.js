// The side panel's warnings, its automatic choices by stage, and the reference for comparing.

// The groups that the user has opened or closed stay so when the panel is drawn again.
const foldedOpen = new Map([["Warnings", true]]);

function foldingGroup(title, items, heading = "span") {
  const summary = h("summary", {}, h(heading, {}, title), h("small", {}, items.length));
  const group = h("details", { open: foldedOpen.get(title) ?? false }, summary, h("ul", {}, items));
  group.ontoggle = () => foldedOpen.set(title, group.open);
  return group;
}

function warningList(lines) {
  const items = lines.map((line) => h("li", {}, line));
  return lines.length ? h("section.warnings", {}, foldingGroup("Warnings", items, "h2")) : "";
}

function choiceList(stages) {
  const stage = ({ title, items }) => foldingGroup(title, items.map(({ code, text }) => h("li", { title: code }, text)));
  return stages.length ? h("section.choices", {}, h("h2", {}, "Chosen automatically"), stages.map(stage)) : "";
}

// `reference` is the name of the result that is compared with, if there is one.
function referenceControls(reference, sendAction) {
  const button = (label, action, title) => h("button.secondary", { title, onclick: () => sendAction({ do: action }) }, label);
  return h(
    "section.reference",
    {},
    h("h2", {}, "Compare ", h("small", {}, reference && `with ${reference}`)),
    h(
      "div.line",
      {},
      button("Keep as reference", "keep_reference", "Then change the link, and open Compare"),
      reference && button("Forget", "drop_reference", "Forget the reference"),
    ),
  );
}
