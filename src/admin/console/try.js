// Sends a request through the gateway, and shows the reply beside its waterfall.

import { call } from "./api.js";
import { empty, field, fill, h, indent, messageOf, newest, pairTable, select, statusBadge } from "./dom.js";
import { canBeTried, usualMethod } from "./routes.js";
import { requestCard } from "./waterfall.js";

const MAX_EXAMPLES = 200;

/** @returns {import("./app.js").View} */
export function tryView() {
  const method = select({ "aria-label": "Method" }, ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"].map((name) => [name]));
  const path = h("input", { class: "mono grow", "aria-label": "Path", required: true, pattern: "/.*", placeholder: "/path?query", list: "examples", spellcheck: "false", oninput: suitMethod });
  const examples = h("datalist", { id: "examples" });
  const headers = h("textarea", { rows: 3, placeholder: "Name: value", spellcheck: "false" });
  const body = h("textarea", { rows: 3, spellcheck: "false" });
  const button = h("button", { class: "primary" }, "Send");
  const result = h("div", { "aria-live": "polite" }, empty("Nothing sent yet", "The request is real: it goes through this gateway to its upstreams."));
  /** @type {import("./routes.js").Merger[] | undefined} */
  let mergers;
  /** What the address last asked for. */
  let offered = "";
  /** The request whose reply is awaited, as JSON. */
  let awaited = "";
  const send = newest((/** @type {string} */ request) => call("api/try", "POST", request).then(story, failure));

  /** Once a route's example is chosen, the method is one that the route takes. */
  function suitMethod() {
    const fitting = (mergers ?? []).filter((merger) => merger.example === path.value);
    if (fitting.length > 0 && !fitting.some((merger) => merger.methods?.includes(method.value) ?? true)) setMethod(usualMethod(fitting[0]));
  }

  /** @param {string} name */
  function setMethod(name) {
    if (![...method.options].some((option) => option.value === name)) method.append(h("option", {}, name));
    method.value = name;
  }

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    const lines = headers.value.split("\n").filter((line) => line.trim());
    const pairs = lines.map((line) => [line.split(":", 1)[0].trim(), line.slice(line.indexOf(":") + 1).trim()]);
    const escaped = path.value.trim().replace(/[^!-~]+|["<>`]/g, encodeURIComponent);
    const request = JSON.stringify({ method: method.value, path: escaped, headers: Object.fromEntries(pairs), body: body.value });
    if (request === awaited) return;
    awaited = request;
    button.textContent = "Sending…";
    const shown = await send(request);
    if (!shown) return;
    fill(result, shown);
    awaited = "";
    button.textContent = "Send";
  }

  const more = h("details", {}, h("summary", {}, "Headers and body"), h("div", { class: "columns" }, field("Headers, one on each line", headers), field("Body", body)));
  return {
    element: h("div", { class: "stack" }, h("form", { class: "card", onsubmit }, h("div", { class: "heading" }, method, path, examples, button), more), result),
    async update(wanted) {
      if (!mergers) {
        /** @type {import("./routes.js").Merger[]} */
        const all = (await call("api/routes")).mergers;
        mergers = all.filter(canBeTried);
        fill(examples, mergers.slice(0, MAX_EXAMPLES).map((merger) => h("option", { value: merger.example }, `${usualMethod(merger)} ${merger.name}`)));
        if (!path.value) {
          path.value = likeliest(mergers)?.example ?? "/";
          suitMethod();
        }
      }
      if (wanted !== offered && wanted.includes("/")) {
        // It is `METHOD/path`, and the method may be left out.
        const slash = wanted.indexOf("/");
        path.value = wanted.slice(slash);
        if (slash > 0) setMethod(wanted.slice(0, slash));
        else suitMethod();
      }
      offered = wanted;
    },
  };
}

/**
 * The route that is likeliest to answer a bare request, and that changes nothing if there is such a one.
 * @param {import("./routes.js").Merger[]} mergers
 */
function likeliest(mergers) {
  const reads = mergers.filter((merger) => usualMethod(merger) === "GET");
  const open = reads.filter((merger) => !merger.auth && !merger.match && merger.rules === 0);
  return open.find((merger) => merger.adapters.length > 0) ?? open[0] ?? reads[0] ?? mergers[0];
}

/** @param {Parameters<typeof replyCard>[0] & { request: import("./waterfall.js").Detail | null }} reply */
function story(reply) {
  const missing = "The heartbeat and preflights are answered before routing, and a request whose adapters are still running shows later, under Requests.";
  return h("div", { class: "split" }, replyCard(reply), reply.request ? requestCard(reply.request) : empty("No waterfall", missing));
}

/** @param {unknown} error */
function failure(error) {
  return h("p", { class: "error", role: "alert" }, messageOf(error));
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
