// The undos and background calls that have failed, for a person to retry or dismiss.

import { call } from "./api.js";
import { badge, empty, h, linkToId, messageOf, pairTable, readable, refresh, toast } from "./dom.js";

/**
 * @typedef {{ id: string, kind: string, merger: string, adapter: string, request: string, method: string, url: string,
 *   why: string, tries: number, next_try_at: number | null }} Pending
 */

/** @returns {import("./app.js").View} */
export function pendingView() {
  const element = h("div", { class: "stack" });
  /** The ids that a button is at work on, so that a double click acts once. */
  const busy = new Set();

  async function update() {
    /** @type {Pending[]} */
    const pending = (await call("pending")).pending;
    refresh(element, pending, () => (pending.length ? pending.map(card) : empty("Nothing is pending", "An undo or a background call shows here once it has failed three times, or was refused.")));
  }

  /**
   * @param {string} id
   * @param {() => Promise<string>} action Gives what to tell the user.
   */
  async function act(id, action) {
    if (busy.has(id)) return;
    busy.add(id);
    toast(await action().catch(messageOf));
    await update().finally(() => busy.delete(id));
  }

  /** @param {Pending} one */
  function card({ id, kind, merger, adapter, request, method, url, why, tries, next_try_at: nextTry }) {
    const retry = async () => ((await call(`pending/${id}/retry`, "POST")).done ? "It worked" : "It failed again");
    const dismiss = async () => {
      if (!confirm("Forget this call? It will never be made.")) return "Kept";
      await call(`pending/${id}`, "DELETE");
      return "Dismissed";
    };
    return h(
      "section",
      { class: "card", "data-pending": adapter },
      h("h2", {}, badge(kind, nextTry === null ? "bad" : "warn"), h("span", { class: "mono grow" }, `${method} ${readable(url)}`)),
      pairTable([
        ["Adapter", `${merger}.${adapter}`],
        ["Request", linkToId(request)],
        ["Why", why],
        ["Tries", String(tries)],
        ["Next try", nextTry === null ? "None: it waits for you" : new Date(nextTry).toLocaleString()],
      ]),
      h("p", {}, h("button", { class: "primary", "data-key": `retry ${id}`, onclick: () => act(id, retry) }, "Retry now"), " ", h("button", { "data-key": `dismiss ${id}`, onclick: () => act(id, dismiss) }, "Dismiss")),
    );
  }

  return { element, update };
}
