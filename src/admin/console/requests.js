// The latest requests, and the waterfall of the chosen one.

import { ApiError, call } from "./api.js";
import { badge, duration, empty, field, fill, h, readable, refresh, select, statusBadge } from "./dom.js";
import { requestCard } from "./waterfall.js";

/** @typedef {{ serial: number, id: string, time: string, method: string, path: string, status: number, total_ms: number, merger: string | null, failed: string[] }} Summary */

/** @returns {import("./app.js").View} */
export function requestsView() {
  const merger = select({ name: "merger" }, [["", "Any"]]);
  const status = select({ name: "status" }, [["", "Any"], ["failed", "With a failure"], ["2xx"], ["3xx"], ["4xx"], ["5xx"]]);
  const search = h("input", { name: "q", type: "search", placeholder: "path, status or request id", "aria-keyshortcuts": "/" });
  const slowness = h("input", { name: "min_ms", type: "number", min: 0, placeholder: "ms" });
  const live = h("input", { type: "checkbox", checked: true });
  const controls = [search, merger, status, slowness];
  const list = h("ol", { class: "requests", "aria-label": "Requests, newest first", onkeydown: moveWithArrows });
  const detail = h("div", { class: "detail" });
  /** @type {Summary[]} */
  let requests = [];
  let chosen = "";
  let opened = "";

  async function load() {
    const query = new URLSearchParams(controls.map((control) => [control.name, control.value]));
    requests = (await call(`api/requests?${query}`)).requests;
    const known = new Set([...merger.options].map((option) => option.value));
    for (const name of new Set(requests.map((request) => request.merger ?? ""))) if (!known.has(name)) merger.append(h("option", {}, name));
  }

  async function draw() {
    // A link names a request by its serial number or its id.
    const serial = chosen || String(requests[0]?.serial ?? "");
    const isFiltered = controls.some((control) => control.value);
    const nothing = isFiltered
      ? empty("Nothing fits these filters", "The last 500 requests are kept.")
      : empty("No requests yet", "They appear here as they come. Send one from ", h("a", { href: "#try" }, "Try it"), ".");
    refresh(list, [requests, serial, isFiltered], () => (requests.length ? requests.map((request) => item(request, [String(request.serial), encodeURIComponent(request.id)].includes(serial))) : h("li", {}, nothing)));
    if (!serial) fill(detail, empty("No request to show", "Each one opens here as a waterfall."));
    if (!serial || serial === opened) return void (opened = serial);
    opened = serial;
    try {
      const request = await call(`api/requests/${serial}`);
      if (opened !== serial) return;
      fill(detail, requestCard(request));
      // On a narrow screen it lies below the list, which the arrow keys must not leave.
      if (chosen && matchMedia("(width < 960px)").matches && !list.querySelector(":focus-visible")) detail.scrollIntoView();
    } catch (error) {
      if (!(error instanceof ApiError && error.status === 404)) {
        opened = "";
        throw error;
      }
      fill(detail, empty("This request is gone", "Only the last 500 are kept."));
    }
  }

  const filters = h(
    "form",
    { class: "toolbar", oninput: () => load().then(draw), onsubmit: (event) => event.preventDefault() },
    h("div", { class: "search" }, field("Search", search)),
    field("Merger", merger),
    field("Status", status),
    field("Slower than", slowness),
    h("label", { class: "check" }, live, "Live"),
  );
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || !search.isConnected || /** @type {HTMLElement} */ (event.target).matches("input, select")) return;
    event.preventDefault();
    search.focus();
  });
  return {
    element: h("div", { class: "split" }, h("section", { class: "card flush" }, filters, list), detail),
    async update(argument) {
      chosen = argument;
      if (live.checked) await load();
      await draw();
    },
  };
}

/**
 * @param {Summary} request
 * @param {boolean} isOpen
 */
function item(request, isOpen) {
  const link = h(
    "a",
    { href: `#requests/${request.serial}`, "data-key": request.serial, "aria-current": isOpen && "true" },
    statusBadge(request.status),
    h("span", { class: "mono path" }, `${request.method} ${readable(request.path)}`),
    h("span", { class: "time" }, duration(request.total_ms)),
    h("span", { class: "sub" }, `${new Date(request.time).toLocaleTimeString()} · ${request.merger ?? "no merger"}`, request.failed.length > 0 && badge(`${request.failed.join(", ")} failed`, "bad")),
  );
  return h("li", {}, link);
}

/** @param {KeyboardEvent} event */
function moveWithArrows(event) {
  const current = /** @type {HTMLElement} */ (event.target).closest("li");
  const next = { ArrowDown: current?.nextElementSibling, ArrowUp: current?.previousElementSibling }[event.key]?.querySelector("a");
  if (!next) return;
  event.preventDefault();
  next.focus();
  next.click();
}
