// Building and updating elements. Text from the grid only ever becomes text nodes: nothing here parses HTML.

const HANDLERS = ["onclick", "onkeydown"];

export const byId = (id) => document.getElementById(id);

/** Return the size of the page's text in pixels. It grows with the window, and drawings scale with it. */
export const remPx = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

/** Return the children as a flat list, without those that a condition has left false or empty. */
const present = (children) => children.flat(Infinity).filter(Boolean);

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (HANDLERS.includes(name)) node[name] = value;
    else node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

export function html(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export const bold = (...children) => html("b", {}, children);
export const paragraph = (...children) => html("p", {}, children);
export const remark = (...children) => html("p", { class: "soft" }, children);
export const flag = (...children) => html("p", { class: "flag" }, children);

export function table(headings, rows, attributes = {}) {
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const body = rows.map((cells) => row("td", cells));
  return html("table", attributes, html("thead", {}, row("th", headings)), html("tbody", {}, body));
}

/** Set an element's text, unless it is the same, which a screen reader would announce again. */
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/**
 * Give a node these children, changing only what differs.
 *
 * Results come several times a second, and a node that was replaced would lose a click, the focus or its
 * scroll position. A node is never reused for another `data-key`, so a button never changes its meaning.
 */
export function fill(node, ...children) {
  const focusedKey = node.contains(document.activeElement) && document.activeElement.dataset.key;
  const wanted = document.createDocumentFragment();
  wanted.append(...present(children));
  updateChildren(node, wanted);
  if (focusedKey && !node.contains(document.activeElement)) {
    node.querySelector(`[data-key="${CSS.escape(focusedKey)}"]`)?.focus({ preventScroll: true });
  }
}

function updateChildren(node, wanted) {
  const oldChildren = [...node.childNodes];
  const newChildren = [...wanted.childNodes];
  newChildren.forEach((child, n) => {
    const old = oldChildren[n];
    if (!old) node.append(child);
    else if (old.nodeName !== child.nodeName || old.dataset?.key !== child.dataset?.key)
      old.replaceWith(child);
    else if (old.nodeType !== Node.TEXT_NODE) updateElement(old, child);
    else if (old.data !== child.data) old.data = child.data;
  });
  for (const old of oldChildren.slice(newChildren.length)) old.remove();
}

function updateElement(old, wanted) {
  // Whether a <details> is open is the reader's choice.
  const names = new Set([...old.getAttributeNames(), ...wanted.getAttributeNames()]);
  names.delete("open");
  for (const name of names) {
    const value = wanted.getAttribute(name);
    if (value === null) old.removeAttribute(name);
    // The page's policy on content allows a style only through this property.
    else if (name === "style") old.style.cssText = value;
    else if (value !== old.getAttribute(name)) old.setAttribute(name, value);
  }
  for (const name of HANDLERS) old[name] = wanted[name];
  updateChildren(old, wanted);
}

/** If the focus has been lost with a control that went, give it to the first of these that is on show. */
export function rescueFocus(...nodes) {
  const isShown = (node) => node && node !== document.body && node.getClientRects().length > 0;
  if (!isShown(document.activeElement)) nodes.find(isShown)?.focus();
}

/** Call `actions[key]` when that key is pressed within the node. */
export function onKeys(node, actions) {
  node.addEventListener("keydown", (event) => {
    if (!actions[event.key] || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    actions[event.key]();
  });
}
