// Builds elements, and brings the document up to date with them. A string is always text here.

/** @typedef {Node | string | number | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined>} Attributes */

/** @param {string} namespace */
function builder(namespace) {
  /** @type {(tag: string, attributes?: Attributes, ...children: (Child | Child[])[]) => Element} */
  return (tag, attributes = {}, ...children) => {
    const element = document.createElementNS(namespace, tag);
    for (const [name, value] of Object.entries(attributes)) {
      if (value !== false && value != null) element.setAttribute(name, String(value));
    }
    for (const child of children.flat()) {
      if (child !== false && child != null) element.append(child instanceof Node ? child : String(child));
    }
    return element;
  };
}

const html = builder("http://www.w3.org/1999/xhtml");
const svg = builder("http://www.w3.org/2000/svg");

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Gives an element these children, changing only what differs, so that focus,
 * selections and scroll positions outlast a refresh.
 * @param {string} id
 * @param {(Child | Child[])[]} children
 */
function show(id, ...children) {
  patchChildren(byId(id), html("div", {}, ...children));
}

/** @param {Node} live @param {Node} wanted */
function patchChildren(live, wanted) {
  const have = [...live.childNodes];
  const want = [...wanted.childNodes];
  want.forEach((node, i) => (have[i] ? patch(have[i], node) : live.appendChild(node)));
  for (const extra of have.slice(want.length)) extra.remove();
}

/** @param {ChildNode} live @param {ChildNode} wanted */
function patch(live, wanted) {
  if (live.nodeName !== wanted.nodeName) {
    live.replaceWith(wanted);
  } else if (live instanceof Element && wanted instanceof Element) {
    for (const name of live.getAttributeNames()) {
      if (name !== "open" && !wanted.hasAttribute(name)) live.removeAttribute(name); // The reader opens details.
    }
    for (const { name, value } of wanted.attributes) {
      if (live.getAttribute(name) !== value) live.setAttribute(name, value);
    }
    patchChildren(live, wanted);
  } else if (live.nodeValue !== wanted.nodeValue) {
    live.nodeValue = wanted.nodeValue;
  }
}

/** @param {string} title @param {Child} note @param {(Child | Child[])[]} rest */
function heading(title, note, ...rest) {
  return html("div", { class: "heading" }, html("h2", {}, title), html("span", { class: "note" }, note), ...rest);
}

/** @param {Child[]} words */
const notice = (...words) => html("p", { class: "notice" }, words);

/** @param {[title: string, style?: string][]} columns @param {Element[]} rows */
function table(columns, rows) {
  const titles = columns.map(([title, style]) => html("th", { class: style, scope: "col" }, title));
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, html("tr", {}, titles)), html("tbody", {}, rows)));
}

/** The address of a choice. @param {Partial<Choice>} choice */
function linkTo(choice) {
  return `#${new URLSearchParams(Object.entries(choice).filter(([, value]) => value))}`;
}
