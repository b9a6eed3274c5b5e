// Builds the page from nodes. Text is only ever appended as text, so nothing shown can become markup.

/** @typedef {Node | string | number | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {...(Child | Child[])} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (name === "style") element.style.cssText = String(value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : String(value));
  }
  fill(element, ...children);
  return element;
}

/**
 * Replaces an element's children. Focus stays on whatever has the same `data-key`.
 * @param {Element} element
 * @param {...(Child | Child[])} children
 */
export function fill(element, ...children) {
  const focused = element.contains(document.activeElement) && document.activeElement?.getAttribute("data-key");
  const shown = children.flat().filter((child) => child !== false && child != null);
  element.replaceChildren(...shown.map((child) => (child instanceof Node ? child : String(child))));
  if (focused) /** @type {HTMLElement | null} */ (element.querySelector(`[data-key="${CSS.escape(focused)}"]`))?.focus({ preventScroll: true });
}

/**
 * Like `fill`, but leaves the element alone while its data is the same, so that selected text stays selected.
 * @param {HTMLElement} element
 * @param {unknown} data
 * @param {() => Child | Child[]} render
 */
export function refresh(element, data, render) {
  const text = JSON.stringify(data);
  if (drawn.get(element) !== text) fill(element, render());
  drawn.set(element, text);
}

/** @type {WeakMap<HTMLElement, string>} */
const drawn = new WeakMap();

/**
 * Wraps a job so that it gives its result only if it has not been started again meanwhile. A late answer is dropped.
 * @template {unknown[]} Arguments
 * @template Result
 * @param {(...given: Arguments) => Promise<Result>} job
 * @returns {(...given: Arguments) => Promise<Result | undefined>}
 */
export function newest(job) {
  let started = 0;
  return async (...given) => {
    started += 1;
    const own = started;
    try {
      const result = await job(...given);
      return own === started ? result : undefined;
    } catch (error) {
      if (own === started) throw error;
      return undefined;
    }
  };
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count} ${count === 1 ? noun : `${noun.replace(/(?<![aeiou])y$/, "ie")}s`}`;
}

/** @param {number | null | undefined} ms */
export function duration(ms) {
  if (ms == null) return "–";
  if (ms >= 1000) return `${(ms / 1000).toFixed(2)} s`;
  return `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
}

/**
 * Only none and all are shown as 0% and 100%.
 * @param {number} ratio
 */
export function percent(ratio) {
  if (ratio > 0 && ratio < 0.001) return "<0.1%";
  if (ratio > 0.99 && ratio < 1) return ">99%";
  return `${(100 * ratio).toFixed(ratio > 0 && ratio < 0.1 ? 1 : 0)}%`;
}

/**
 * A URL as people read it. Escapes that would change its meaning, such as %2F, stay.
 * @param {string} url
 */
export function readable(url) {
  try {
    return decodeURI(url.replaceAll("%25", "%2525"));
  } catch {
    return url;
  }
}

/** @param {number} status */
export function statusBadge(status) {
  return badge(String(status), status >= 500 ? "bad" : status >= 400 ? "warn" : "good");
}

/**
 * @param {string} text
 * @param {string} [tone]
 */
export function badge(text, tone = "") {
  return h("span", { class: `badge ${tone}` }, text);
}

/**
 * @param {string} title
 * @param {...Child} advice
 */
export function empty(title, ...advice) {
  return h("div", { class: "empty" }, h("strong", {}, title), h("p", {}, ...advice));
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export function field(label, control) {
  return h("label", { class: "field" }, h("span", {}, label), control);
}

/**
 * @param {Attributes} attributes
 * @param {string[][]} options Each a value and its label.
 */
export function select(attributes, options) {
  return h("select", attributes, options.map(([value, label]) => h("option", { value }, label ?? value)));
}

/**
 * A link to the request that has this id, or to a choice if several have.
 * @param {string} id
 */
export function linkToId(id) {
  return h("a", { href: `#requests/${encodeURIComponent(id)}` }, id);
}

/** @param {Child[][]} pairs */
export function pairTable(pairs) {
  return h("dl", { class: "pairs" }, pairs.flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));
}

/**
 * Lays JSON out without parsing it, which would round its long numbers. Other text is left as it is.
 * @param {string} text
 */
export function indent(text) {
  try {
    JSON.parse(text);
  } catch {
    return text;
  }
  let depth = 0;
  const line = () => `\n${"  ".repeat(depth)}`;
  return text.replace(/"(?:[^"\\]|\\.)*"|\{\s*\}|\[\s*\]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") depth -= 1;
    if ("{[,".includes(token)) return token + line();
    if ("}]".includes(token)) return line() + token;
    return token === ":" ? ": " : token.trim();
  });
}

let toastTimer = 0;

/** @param {string} message */
export function toast(message) {
  const element = /** @type {HTMLElement} */ (document.getElementById("toast"));
  element.textContent = message;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.textContent = ""), 3000);
}
