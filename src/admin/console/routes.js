// Each merger with its adapters in dependency order, and the state of the upstreams.

import { call } from "./api.js";
import { certificateCards } from "./certificates.js";
import { badge, counted, duration, empty, h, percent, refresh } from "./dom.js";
import { graph } from "./graph.js";
import { upstreamCard } from "./upstreams.js";

/**
 * @typedef {{ total: number, per_second: number, error_ratio: number, p50_ms: number | null, p95_ms: number | null, p99_ms: number | null }} Stats
 * @typedef {{ name: string, kind: string, route: string[] | null, upstream: string | null, needs: string[],
 *   optional: boolean, hidden: boolean, for_each: boolean, batch: number | null, paginate: boolean, poll: boolean, undo: boolean, stats: Stats }} Adapter
 * @typedef {{ name: string, kind: string, route: string[], methods: string[] | null, example: string | null,
 *   enabled: boolean, internal: boolean, auth: boolean, roles: string[], scopes: string[], rate_limit: boolean, match: boolean, schema: boolean, idempotency: boolean,
 *   rules: number, adapters: Adapter[], stats: Stats }} Merger
 * @typedef {import("./upstreams.js").Upstream} Upstream
 */

const MAX_SHOWN = 100;

/** @returns {import("./app.js").View} */
export function routesView() {
  const search = h("input", { type: "search", placeholder: "Filter by name or route", "aria-label": "Filter mergers", oninput: () => draw() });
  const [mergerList, upstreamList] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  const certificateList = h("div", { class: "stack" });
  /** @type {{ mergers: Merger[], upstreams: Upstream[] }} */
  let routes = { mergers: [], upstreams: [] };
  /** @type {Map<string, ReturnType<typeof mergerCard>>} */
  let cards = new Map();

  function draw() {
    const found = routes.mergers.filter((merger) => [merger.name, ...merger.route].join(" ").toLowerCase().includes(search.value.toLowerCase()));
    const shown = found.slice(0, MAX_SHOWN);
    // A card stays while its figures change, so that its graph keeps its scroll and its focus.
    const keys = shown.map((merger) => JSON.stringify([merger.name, merger.methods, merger.route]));
    cards = new Map(keys.map((key, index) => [key, cards.get(key) ?? mergerCard(shown[index].name)]));
    keys.forEach((key, index) => cards.get(key)?.update(shown[index]));
    refresh(mergerList, [keys, found.length], () => [
      ...[...cards.values()].map((card) => card.element),
      found.length > MAX_SHOWN && h("p", { class: "muted" }, `${found.length - MAX_SHOWN} more; filter to find them.`),
      found.length === 0 && empty("No merger to show", "Each [mergers.NAME] table in the config appears here."),
    ]);
    refresh(upstreamList, routes.upstreams, () => (routes.upstreams.length ? routes.upstreams.map(upstreamCard) : empty("No upstreams", "No adapter has a host.")));
  }

  return {
    element: h(
      "div",
      { class: "split reverse" },
      h("section", {}, h("div", { class: "heading" }, h("h1", {}, "Mergers"), h("span", { class: "muted grow" }, "in the order they are tried; figures are for the last minute"), search), mergerList),
      h("section", {}, h("div", { class: "heading" }, h("h1", {}, "Upstreams")), h("div", { class: "stack" }, upstreamList, certificateList)),
    ),
    async update() {
      routes = await call("api/routes");
      draw();
      const { certificates } = await call("api/certificates");
      refresh(certificateList, certificates, () => certificateCards(certificates));
    },
  };
}

/** @param {string} name */
function mergerCard(name) {
  const heading = h("div", { class: "heading" });
  const scroller = h("div", { class: "scroll", role: "group", "aria-label": `The adapters of ${name}` });
  return {
    element: h("article", { class: "card", "data-merger": name }, heading, scroller),
    /** @param {Merger} merger */
    update(merger) {
      refresh(heading, merger, () => mergerHeading(merger));
      scroller.hidden = merger.adapters.length === 0;
      refresh(scroller, [merger.kind, merger.adapters], () => graph(merger));
    },
  };
}

/** @param {Merger} merger */
function mergerHeading(merger) {
  const { stats } = merger;
  const figures = [
    ["req/s", stats.per_second.toFixed(stats.per_second < 10 ? 2 : 0)],
    ["5xx", percent(stats.error_ratio), stats.error_ratio > 0 ? "bad" : ""],
    ["p50", duration(stats.p50_ms)],
    ["p95", duration(stats.p95_ms)],
    ["p99", duration(stats.p99_ms)],
  ];
  const tryIt = canBeTried(merger) && h("a", { href: `#try/${usualMethod(merger)}${merger.example}`, "data-key": merger.name }, "Try it");
  return [
    h(
      "div",
      { class: "grow title" },
      h("h2", {}, merger.name, guards(merger).map((name) => badge(name)), tryIt),
      h("p", { class: "mono muted" }, `${merger.methods?.join(", ") ?? "ANY"} ${merger.route.join("  ")}`),
    ),
    h("dl", { class: "figures" }, figures.map(([name, value, tone]) => h("div", {}, h("dt", {}, name), h("dd", { class: tone }, value)))),
  ];
}

/** @param {Merger} merger */
function guards(merger) {
  return [
    merger.adapters.length === 0 && merger.kind,
    merger.internal && "internal",
    merger.match && "match",
    merger.auth && "auth",
    merger.roles.length > 0 && `role ${merger.roles.join(" or ")}`,
    ...merger.scopes.map((scope) => `scope ${scope}`),
    !merger.enabled && "not enabled",
    merger.rate_limit && "rate limit",
    merger.schema && "schema",
    merger.idempotency && "idempotency",
    merger.rules > 0 && counted(merger.rules, "rule"),
  ].filter((name) => name !== false);
}

/** @param {Merger} merger */
export function canBeTried(merger) {
  return merger.example !== null && merger.enabled && !merger.internal;
}

/** @param {Merger} merger */
export function usualMethod({ methods }) {
  return methods === null || methods.includes("GET") ? "GET" : methods[0];
}
