// Builds elements. Every string becomes a text node, so no user's text can become markup.

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value);
  }
  return fill(element, children);
}

/** `tag` may end in classes, as in "p.note". */
export function html(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes.filter(Boolean));
  return filled(element, attributes, children);
}

export function svg(name, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);
}

const wanted = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export function fill(element, ...children) {
  element.replaceChildren(...wanted(children));
  return element;
}

/** As `fill`, but leaves alone what has not changed, so that a selection or a click is not lost. */
export function update(element, ...children) {
  const fresh = fill(element.cloneNode(false), children);
  if (!fresh.isEqualNode(element)) element.replaceChildren(...fresh.childNodes);
}

export function table(kind, headings, rows) {
  const row = (cell, cells) => html("tr", {}, cells.map((content) => html(cell, {}, content)));
  const head = html("thead", {}, row("th", headings));
  const body = html("tbody", {}, rows.map((cells) => row("td", cells)));
  return html("div.scroll", {}, html(`table.${kind}`, {}, head, body));
}
