// The dialog in which a stub's JSON is written.

import { h, indent, messageOf } from "./dom.js";

/**
 * @param {string} title
 * @param {string} json
 * @param {(json: string) => Promise<unknown>} save The dialog stays open, with the cause, if this fails.
 */
export function editStub(title, json, save) {
  const text = h("textarea", { rows: 22, spellcheck: "false", "aria-label": "The stub, as WireMock's JSON" }, indent(json));
  const problem = h("p", { class: "error", role: "alert", hidden: true });
  let isSaving = false;
  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (isSaving) return;
    isSaving = true;
    try {
      await save(text.value);
      dialog.close();
    } catch (error) {
      problem.textContent = messageOf(error);
      problem.hidden = false;
      isSaving = false;
    }
  }
  const buttons = h("div", { class: "heading" }, h("span", { class: "muted grow" }, "WireMock's format. It applies at once, and changes no file yet."), h("button", { type: "button", onclick: () => dialog.close() }, "Cancel"), h("button", { class: "primary" }, "Save"));
  /** @type {HTMLDialogElement} */
  const dialog = h("dialog", { "aria-label": title, onclose: () => dialog.remove() }, h("form", { class: "stack", onsubmit }, h("h2", {}, title), text, problem, buttons));
  document.body.append(dialog);
  dialog.showModal();
  text.setSelectionRange(0, 0);
  text.scrollTop = 0;
}

/**
 * Parses a stub so that writing it again keeps the digits of its numbers, where the browser can.
 * @param {string} text
 * @returns {any}
 */
export function parseExactly(text) {
  const raw = /** @type {{ rawJSON?: (text: string) => unknown }} */ (JSON).rawJSON;
  /** @type {(key: string, value: unknown, context?: { source: string }) => unknown} */
  const keepDigits = (_, value, context) => (typeof value === "number" && raw && context ? raw(context.source) : value);
  return JSON.parse(text, keepDigits);
}
