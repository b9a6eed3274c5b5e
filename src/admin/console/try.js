// Sends a request through the gateway, and shows the reply beside its waterfall.

import { call } from "./api.js";
import { empty, field, fill, h, indent, pairTable, select, statusBadge } from "./dom.js";
import { requestCard } from "./waterfall.js";

/** @returns {import("./app.js").View} */
export function tryView() {
  const method = select({ "aria-label": "Method" }, ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"].map((name) => [name]));
  const path = h("input", { class: "mono grow", "aria-label": "Path", required: true, pattern: "/.*", placeholder: "/path?query", list: "examples", spellcheck: "false" });
  const examples = h("datalist", { id: "examples" });
  const headers = h("textarea", { rows: 3, placeholder: "Name: value", spellcheck: "false" });
  const body = h("textarea", { rows: 3, spellcheck: "false" });
  const button = h("button", { class: "primary" }, "Send");
  const result = h("div", { "aria-live": "polite" }, empty("Nothing sent yet", "The request is real: it goes through this gateway to its upstreams."));
  /** @type {string | undefined} */
  let offered;

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    const lines = headers.value.split("\n").filter((line) => line.trim());
    const pairs = lines.map((line) => [line.split(":", 1)[0].trim(), line.slice(line.indexOf(":") + 1).trim()]);
    const escaped = path.value.trim().replace(/[^!-~]+|["<>`]/g, encodeURIComponent);
    button.textContent = "Sending…";
    try {
      const reply = await call("api/try", "POST", { method: method.value, path: escaped, headers: Object.fromEntries(pairs), body: body.value });
      const story = reply.request ? requestCard(reply.request) : empty("No waterfall", "The heartbeat and preflights are answered before routing, and a request whose adapters are still running shows later, under Requests.");
      fill(result, h("div", { class: "split" }, replyCard(reply), story));
    } catch (error) {
      fill(result, h("p", { class: "error", role: "alert" }, error instanceof Error ? error.message : String(error)));
    }
    button.textContent = "Send";
  }

  const more = h("details", {}, h("summary", {}, "Headers and body"), h("div", { class: "columns" }, field("Headers, one on each line", headers), field("Body", body)));
  return {
    element: h("div", { class: "stack" }, h("form", { class: "card", onsubmit }, h("div", { class: "heading" }, method, path, examples, button), more), result),
    async update(wanted) {
      if (offered === undefined) {
        /** @type {import("./routes.js").Merger[]} */
        const mergers = (await call("api/routes")).mergers.slice(0, 200);
        fill(examples, mergers.map((merger) => h("option", { value: merger.example }, merger.name)));
        path.value ||= mergers[0]?.example ?? "/";
      }
      if (wanted && wanted !== offered) path.value = wanted;
      offered = wanted;
    },
  };
}

/** @param {{ status: number, headers: string[][], body: string, truncated: boolean }} reply */
function replyCard(reply) {
  return h(
    "article",
    { class: "card reply" },
    h("h2", {}, statusBadge(reply.status), "Reply"),
    h("pre", { tabindex: 0 }, indent(reply.body) || "(no body)"),
    reply.truncated && h("p", { class: "muted" }, "The body goes on, or broke off."),
    h("details", { open: true }, h("summary", {}, "Reply headers"), pairTable(reply.headers)),
  );
}
