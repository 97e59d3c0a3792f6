// Builds and updates elements. A string only ever becomes a text node or an attribute's value.

const handlers = ['onclick', 'onchange', 'oninput', 'onkeydown'];

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (name.startsWith('on')) element[name] = value;
    else if (name === 'style') Object.assign(element.style, value); // the security policy forbids the attribute
    else if (value === true) element.setAttribute(name, '');
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity)) {
    if (child || child === 0) element.append(child);
  }
  return element;
}

/** Makes an HTML element, such as h('p.note', {title}, text). */
export function h(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split('.');
  const element = fill(document.createElement(tag), attributes, children);
  if (classes.length) element.classList.add(...classes);
  return element;
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

/** Sets the children of parent. What has not changed stays, and with it the focus and any selected text. */
export function patch(parent, ...children) {
  patchChildren(parent, [...fill(document.createDocumentFragment(), null, children).childNodes]);
}

const keyOf = node => node.dataset?.key;

function patchChildren(parent, wanted) {
  const keys = new Set(wanted.map(keyOf));
  for (const node of [...parent.children]) {
    if (keyOf(node) !== undefined && !keys.has(keyOf(node))) node.remove();
  }
  let present = parent.firstChild;
  for (const node of wanted) {
    if (present?.nodeName === node.nodeName && keyOf(present) === keyOf(node)) {
      patchNode(present, node);
      present = present.nextSibling;
    } else {
      parent.insertBefore(node, present);
    }
  }
  while (present) {
    const next = present.nextSibling;
    present.remove();
    present = next;
  }
}

function patchNode(present, wanted) {
  if (present.nodeType === Node.TEXT_NODE) {
    if (present.data !== wanted.data) present.data = wanted.data;
    return;
  }
  for (const name of present.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) present.removeAttribute(name);
  }
  for (const {name, value} of wanted.attributes) {
    if (present.getAttribute(name) === value) continue;
    if (name === 'style') present.style.cssText = value;
    else present.setAttribute(name, value);
  }
  for (const name of handlers) present[name] = wanted[name];
  patchChildren(present, [...wanted.childNodes]);
}
