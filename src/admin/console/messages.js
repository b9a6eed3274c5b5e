// What a call sent and got, and what shaping made of it. The gateway keeps these only with `admin.inspect`.

import { h, indent, pairTable } from "./dom.js";

/** @typedef {{ headers: string[][], body: string | null, size: number | null, truncated: boolean }} Snapshot */

/**
 * @param {string} summary
 * @param {[string, Snapshot | null | undefined][]} parts Each a title and what to show under it.
 */
export function messages(summary, parts) {
  const shown = parts.flatMap(([title, snapshot]) => (snapshot ? [message(title, snapshot)] : []));
  return shown.length > 0 && h("details", { class: "messages" }, h("summary", {}, summary), h("div", { class: "panes" }, shown));
}

/**
 * @param {string} title
 * @param {Snapshot} snapshot
 */
function message(title, { headers, body, size, truncated }) {
  const remark = size === null ? "The body was streamed." : body === null ? `The body is ${size} bytes that are not text.` : truncated && `This is the start of ${size} bytes.`;
  return h(
    "section",
    { class: "pane" },
    title && h("h3", {}, title),
    headers.length > 0 && pairTable(headers),
    body ? h("pre", { tabindex: 0 }, indent(body)) : null,
    remark && h("p", { class: "note" }, remark),
  );
}
