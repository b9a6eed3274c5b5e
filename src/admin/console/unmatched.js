// The requests that a stub server has no stub for, each with the stub that came closest.

import { counted, h } from "./dom.js";

/**
 * @typedef {{ method: string, url: string, closest: string | null, differences: { field: string, expected: string, actual: string }[] }} Unmatched
 * @typedef {{ requests: Unmatched[], others: number, total: number, requestJournalDisabled: boolean }} Unanswered
 */

const MASK = "[redacted]";

/**
 * @param {Unanswered} unanswered
 * @param {(pattern: Record<string, string>) => void} makeStub
 */
export function unmatchedItems({ requests, others, total, requestJournalDisabled }, makeStub) {
  /** @param {string} text */
  const remark = (text) => h("p", { class: "muted" }, text);
  if (requestJournalDisabled) return remark("The request journal is off, so this cannot be known.");
  if (total === 0) return remark("No request has come yet.");
  if (requests.length === 0 && others === 0) return remark(`Every request in the journal has a stub. It holds ${counted(total, "request")}.`);
  return [...requests.map((request) => item(request, makeStub)), others > 0 && remark(`And ${counted(others, "earlier request")} that no stub took.`)];
}

/**
 * @param {Unmatched} request
 * @param {(pattern: Record<string, string>) => void} makeStub
 */
function item({ method, url, closest, differences }, makeStub) {
  const line = `${method} ${url}`;
  const button = h("button", { "data-key": line, onclick: () => makeStub({ method, ...urlPattern(url) }) }, "Make a stub");
  return h(
    "div",
    { class: "unmatched" },
    h("div", { class: "heading" }, h("span", { class: "mono grow" }, line), button),
    closest && h("p", { class: "muted" }, `Closest: ${closest}`),
    differences.map(({ field, expected, actual }) =>
      h("p", { class: "difference" }, h("span", {}, field), h("span", { class: "mono good" }, `wants ${expected}`), h("span", { class: "mono bad" }, `got ${actual}`)),
    ),
  );
}

/**
 * Any value will do where a credential was masked.
 * @param {string} url
 * @returns {Record<string, string>}
 */
function urlPattern(url) {
  if (!url.includes(MASK)) return url.includes("?") ? { url } : { urlPath: url };
  const literals = url.split(MASK).map((text) => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"));
  return { [url.includes("?") ? "urlPattern" : "urlPathPattern"]: literals.join("[^&]*") };
}
