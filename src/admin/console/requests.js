// The latest requests, and the waterfall of the chosen one.

import { ApiError, call } from "./api.js";
import { badge, duration, empty, field, h, newest, readable, refresh, select, statusBadge } from "./dom.js";
import { requestCard } from "./waterfall.js";

/**
 * @typedef {{ link: string, id: string, time: string, method: string, path: string, status: number, total_ms: number,
 *   merger: string | null, failed: string[], undo_failed: boolean, replay_of?: string, caller: import("./waterfall.js").Caller | null }} Summary
 */

/** @returns {import("./app.js").View} */
export function requestsView() {
  const merger = select({ name: "merger" }, [["", "Any"]]);
  const status = select({ name: "status" }, [["", "Any"], ["failed", "With a failure"], ["2xx"], ["3xx"], ["4xx"], ["5xx"]]);
  const search = h("input", { name: "q", type: "search", placeholder: "path, status, caller or request id", "aria-keyshortcuts": "/" });
  const slowness = h("input", { name: "min_ms", type: "number", min: 0, placeholder: "ms" });
  const live = h("input", { type: "checkbox", checked: true });
  const controls = [search, merger, status, slowness];
  const list = h("ol", { class: "requests", "aria-label": "Requests, newest first", onkeydown });
  const detail = h("div", { class: "detail", tabindex: -1, onfocusin: pin, onpointerdown: pin });
  /** @type {Summary[]} */
  let requests = [];
  /** What the address names: a request's link, an id, or nothing for the newest. */
  let chosen = "";
  /** The link of the request that is open. */
  let opened = "";

  const fetchList = newest(() => call(`api/requests?${new URLSearchParams(controls.map((control) => [control.name, control.value]))}`));
  const fetchById = newest((/** @type {string} */ id) => call(`api/requests?id=${id}`));

  async function load() {
    requests = (await fetchList())?.requests ?? requests;
    const known = new Set([...merger.options].map((option) => option.value));
    for (const name of new Set(requests.map((request) => request.merger ?? ""))) {
      if (!known.has(name)) merger.append(h("option", {}, name));
    }
  }

  /** The newest request must not take the place of one that is being read. */
  function pin() {
    if (chosen || !opened) return;
    chosen = opened;
    history.replaceState(null, "", `#requests/${opened}`);
  }

  async function draw() {
    const isId = chosen !== "" && !/~|%7e/i.test(chosen);
    if (isId) await openById(chosen);
    else await open(chosen.replace(/%7e/i, "~") || (requests[0]?.link ?? ""));
    const isFiltered = controls.some((control) => control.value);
    const nothing = isFiltered
      ? empty("Nothing fits these filters", "The last 500 requests are kept.")
      : empty("No requests yet", "They appear here as they come. Send one from ", h("a", { href: "#try" }, "Try it"), ".");
    refresh(list, [requests, opened, isFiltered], () => (requests.length ? requests.map((request) => item(request, opened)) : h("li", {}, nothing)));
    // The whole list is one stop for the Tab key.
    const stop = list.querySelector("a:focus") ?? list.querySelector("a[aria-current]") ?? list.querySelector("a");
    for (const link of list.querySelectorAll("a")) link.tabIndex = link === stop ? 0 : -1;
  }

  /**
   * Clients choose ids, so there may be several, or none yet.
   * @param {string} id As the address has it.
   */
  async function openById(id) {
    /** @type {Summary[] | undefined} */
    const found = (await fetchById(id))?.requests;
    if (!found || id !== chosen) return;
    if (found.length === 1) return open(found[0].link);
    opened = "";
    refresh(detail, [id, found], () =>
      found.length === 0
        ? empty("No request with this id is kept", "If it is still running, it opens here when it ends. Otherwise it is no longer kept.")
        : h("section", { class: "card flush" }, h("h2", { class: "toolbar" }, `${found.length} requests have this id`), h("ol", { class: "requests" }, found.map((request) => item(request, "")))),
    );
  }

  /** @param {string} link */
  async function open(link) {
    if (!link) refresh(detail, link, () => empty("No request to show", "Each one opens here as a waterfall."));
    const isNew = link !== opened;
    opened = link;
    if (!link || !isNew) return;
    try {
      const request = await call(`api/requests/${link}`);
      if (opened !== link) return;
      refresh(detail, link, () => requestCard(request));
      // On a narrow screen it lies below the list, which the arrow keys must not leave.
      if (chosen && matchMedia("(width < 960px)").matches && !list.querySelector(":focus-visible")) detail.scrollIntoView();
    } catch (error) {
      if (opened !== link) return;
      if (!(error instanceof ApiError && error.status === 404)) {
        opened = "";
        throw error;
      }
      refresh(detail, "gone", () => empty("This request is no longer kept", "Each instance keeps its own last 500, until it stops."));
    }
  }

  /** @param {KeyboardEvent} event */
  function onkeydown(event) {
    const current = /** @type {HTMLElement} */ (event.target).closest("li");
    const moves = { ArrowDown: current?.nextElementSibling, ArrowUp: current?.previousElementSibling, Home: list.firstElementChild, End: list.lastElementChild };
    const next = moves[/** @type {keyof moves} */ (event.key)]?.querySelector("a");
    if (!next) return;
    event.preventDefault();
    next.focus();
    next.click();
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
 * @param {string} opened
 */
function item(request, opened) {
  const facts = [new Date(request.time).toLocaleTimeString(), request.merger ?? "no merger", request.caller?.sub];
  const marks = [
    request.replay_of !== undefined && badge("replay", "accent"),
    request.failed.length > 0 && badge(`${request.failed.join(", ")} failed`, "bad"),
    request.undo_failed && badge("undo failed", "bad"),
  ];
  const link = h(
    "a",
    { href: `#requests/${request.link}`, "data-key": request.link, "aria-current": request.link === opened && "true" },
    statusBadge(request.status),
    h("span", { class: "mono path" }, `${request.method} ${readable(request.path)}`),
    h("span", { class: "time" }, duration(request.total_ms)),
    h("span", { class: "sub" }, facts.filter(Boolean).join(" · "), marks),
  );
  return h("li", {}, link);
}
