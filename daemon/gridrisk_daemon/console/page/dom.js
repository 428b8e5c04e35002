// Text from the grid only ever becomes text nodes: nothing here parses HTML.

export const $ = (id) => document.getElementById(id);
export const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat(2).filter(Boolean));
  return node;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function onKeys(node, actions) {
  node.addEventListener("keydown", (event) => {
    if (!actions[event.key] || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    actions[event.key]();
  });
}

export function say(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

// The keyboard keeps its place when a new result replaces a panel.
export function fill(node, ...children) {
  const key = node.contains(document.activeElement) && document.activeElement.dataset.key;
  node.replaceChildren(...children.flat(2).filter(Boolean));
  if (key) node.querySelector(`[data-key="${key}"]`)?.focus({ preventScroll: true });
}

export function table(headings, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  return html("table", {}, html("thead", {}, row("th", headings)), html("tbody", {}, rows.map((cells) => row("td", cells))));
}

// Significant figures, so that a calm grid's small risk does not read as zero.
export function figure(value, digits = 3) {
  const size = Math.abs(value);
  if (size && size < 1e-7) return value.toExponential(1);
  return value.toLocaleString("en-US", size >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });
}

export const mw = (value) => `${figure(value)} MW`;
export const money = (value) => `${figure(value)} ¤`;
export const chance = (share) => (share >= 1e-3 || !share ? `${figure(100 * share, 2)}%` : `1 in ${figure(+(1 / share).toPrecision(2))}`);
export const named = ({ element, label }) => `${label} (${element})`;
export const interval = ([low, high]) => `${figure(low)} to ${mw(high)}`;

export function duration(seconds) {
  if (seconds < 100) return `${Math.max(Math.round(seconds), 0)} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${figure(seconds / 3600, 2)} h`;
}
