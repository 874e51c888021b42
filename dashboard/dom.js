// Building elements. Text is only ever added as text, so keys and reasons cannot become markup.

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  show(element, ...children);
  return element;
}

/**
 * @param {Element} element
 * @param {Child[]} children
 */
export function show(element, ...children) {
  element.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string | number>} [attributes]
 * @param {Child[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Record<string, string | number>} [attributes]
 * @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * A part of the page that is drawn again only when its data changes, so that scrolling and
 * selections survive polling.
 * @template T
 * @param {(data: T) => Child[]} draw
 */
export function region(draw) {
  const element = html("div", { class: "stack" }, html("p", { class: "empty" }, "Loading…"));
  let shown = "";
  /** @param {T} data */
  const update = (data) => {
    const text = JSON.stringify(data);
    if (text !== shown) show(element, ...draw(data));
    shown = text;
  };
  return { element, update };
}

/**
 * @param {string} title
 * @param {Child[]} children
 */
export function card(title, ...children) {
  return html("section", { class: "card" }, title && html("h2", {}, title), ...children);
}

/**
 * @param {[string, Child, Child?][]} entries each a label, a value and a remark
 */
export function figures(entries) {
  const figure = (/** @type {[string, Child, Child?]} */ [label, value, remark]) =>
    html(
      "div",
      { class: "card figure" },
      html("span", {}, label),
      html("strong", {}, value),
      html("small", {}, remark),
    );
  return html("div", { class: "figures" }, ...entries.map(figure));
}

/**
 * @param {string[]} header
 * @param {Child[][]} rows
 * @param {string} whenEmpty
 */
export function table(header, rows, whenEmpty) {
  if (rows.length === 0) return html("p", { class: "empty" }, whenEmpty);
  const head = html("thead", {}, html("tr", {}, ...header.map((name) => html("th", { scope: "col" }, name))));
  const body = html(
    "tbody",
    {},
    ...rows.map((row) => html("tr", {}, ...row.map((cell) => html("td", {}, cell)))),
  );
  return html("div", { class: "scroll" }, html("table", {}, head, body));
}

/**
 * @param {string} kind
 * @param {string} [label]
 */
export function badge(kind, label = kind.replace("_", " ")) {
  return html("span", { class: `badge ${kind}` }, label);
}

/**
 * @param {string} text
 * @param {"bad" | "warn"} [tone]
 */
export function notice(text, tone = "bad") {
  return html("p", { class: `notice ${tone}`, role: "alert" }, text);
}

/**
 * A button that is disabled while it works, and shows a failure in `errors`.
 * @param {string} label
 * @param {string} style
 * @param {Element} errors
 * @param {() => Promise<unknown> | unknown} work
 */
export function action(label, style, errors, work) {
  const button = html("button", { class: style, type: style === "primary" ? "submit" : "button" }, label);
  button.addEventListener("click", async (event) => {
    event.preventDefault();
    if (button.form?.reportValidity() === false) return;
    button.disabled = true;
    show(errors);
    try {
      await work();
    } catch (error) {
      show(errors, notice(messageOf(error)));
    }
    button.disabled = false;
  });
  return button;
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * @param {string} label
 * @param {Element} control
 */
export function field(label, control) {
  return html("label", { class: "field" }, html("span", {}, label), control);
}

/**
 * @param {string} name
 * @param {[string, string][]} options each a value and its label
 */
export function choice(name, options) {
  return html("select", { name }, ...options.map(([value, label]) => html("option", { value }, label)));
}
