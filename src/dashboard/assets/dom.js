// Builds and updates DOM elements. Strings only ever become text nodes, so no name can inject markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, unknown> & {style?: Record<string, string | number>, onclick?: () => void}} Props */

/**
 * Flattens children into DOM nodes, turning strings into text nodes and dropping empty values.
 * @param {(Child | Child[])[]} children
 */
const nodes = (children) =>
  children.flat().flatMap((child) => (child ? [typeof child === "string" ? new Text(child) : child] : []));

/**
 * Sets an element's styles, attributes, click handler and children, and returns the element.
 * @template {HTMLElement | SVGElement} E
 * @param {E} element @param {Props} props @param {(Child | Child[])[]} children
 */
function fill(element, { style = {}, onclick, ...attributes }, children) {
  // The Content-Security-Policy forbids the style attribute, but not the CSSOM.
  for (const [name, value] of Object.entries(style)) element.style.setProperty(name, String(value));
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value != null) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.onclick = onclick ?? null;
  element.append(...nodes(children));
  return element;
}

/**
 * Creates an HTML element. An attribute whose value is false, null or undefined is left out.
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag @param {Props} props @param {(Child | Child[])[]} children
 */
export const h = (tag, props = {}, ...children) => fill(document.createElement(tag), props, children);

/**
 * Creates an SVG element, as `h` does an HTML one.
 * @param {keyof SVGElementTagNameMap} tag @param {Props} props @param {(Child | Child[])[]} children
 */
export const svg = (tag, props, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), props, children);

/** Returns the first element that matches a selector. The element must exist. @param {string} selector */
export const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** Hands bytes to the browser as a download. @param {Blob} blob @param {string} name */
export function save(blob, name) {
  // With no type of its own, a stored page could not run as this origin even if it were opened.
  const href = URL.createObjectURL(new Blob([blob], { type: "application/octet-stream" }));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @param {Node} node */
const keyOf = (node) => (node instanceof Element ? node.getAttribute("data-key") : null);

/**
 * Updates the children of `parent` in place to match `children`, so that focus, selection and scroll survive a refresh.
 * An element with a `data-key` is only ever matched with one of the same key.
 * @param {Element} parent @param {(Child | Child[])[]} children
 */
export function patch(parent, ...children) {
  const wanted = nodes(children);
  const keys = new Set(wanted.map(keyOf));
  for (const old of [...parent.children]) if (!keys.has(keyOf(old)) && keyOf(old) !== null) old.remove();
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old || keyOf(old) !== keyOf(node)) parent.insertBefore(node, old ?? null);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old instanceof Element) update(/** @type {HTMLElement} */ (old), /** @type {HTMLElement} */ (node));
    else if (old.nodeValue !== node.nodeValue) old.nodeValue = node.nodeValue;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/**
 * Makes the element `old` match `fresh`: its attributes, its click handler and its children.
 * @param {HTMLElement} old @param {HTMLElement} fresh
 */
function update(old, fresh) {
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) === value) continue;
    if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  old.onclick = fresh.onclick;
  patch(old, [...fresh.childNodes]);
}
