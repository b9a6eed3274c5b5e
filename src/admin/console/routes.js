// Each merger with its adapters in dependency order, and the state of the upstreams.

import { call } from "./api.js";
import { badge, duration, empty, h, refresh } from "./dom.js";

/**
 * @typedef {{ total: number, per_second: number, error_ratio: number, p50_ms: number | null, p95_ms: number | null, p99_ms: number | null }} Stats
 * @typedef {{ name: string, kind: string, route: string[] | null, upstream: string | null, needs: string[],
 *   optional: boolean, hidden: boolean, for_each: boolean, batch: number | null, undo: boolean, stats: Stats }} Adapter
 * @typedef {{ name: string, kind: string, route: string[], methods: string[] | null, example: string | null,
 *   enabled: boolean, auth: boolean, roles: string[], scopes: string[], rate_limit: boolean, match: boolean, schema: boolean, rules: number, adapters: Adapter[], stats: Stats }} Merger
 * @typedef {{ name: string, stubs: boolean, breaker: string | null, hosts: { url: string, up: boolean, in_flight: number }[] }} Upstream
 */

const MAX_SHOWN = 100;
const NODE = { width: 200, height: 52, gapX: 56, gapY: 10 };

/** @returns {import("./app.js").View} */
export function routesView() {
  const search = h("input", { type: "search", placeholder: "Filter by name or route", "aria-label": "Filter mergers", oninput: () => draw() });
  const [mergerList, upstreamList] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  /** @type {{ mergers: Merger[], upstreams: Upstream[] }} */
  let routes = { mergers: [], upstreams: [] };

  function draw() {
    const found = routes.mergers.filter((merger) => [merger.name, ...merger.route].join(" ").toLowerCase().includes(search.value.toLowerCase()));
    refresh(mergerList, found, () => [
      ...found.slice(0, MAX_SHOWN).map(mergerCard),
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
      h("section", {}, h("div", { class: "heading" }, h("h1", {}, "Upstreams")), upstreamList),
    ),
    async update() {
      routes = await call("api/routes");
      draw();
    },
  };
}

/** @param {number} ratio */
function percent(ratio) {
  return `${(100 * ratio).toFixed(ratio > 0 && ratio < 0.1 ? 1 : 0)}%`;
}

/** @param {Merger} merger */
function mergerCard(merger) {
  const { stats } = merger;
  const figures = [
    ["req/s", stats.per_second.toFixed(stats.per_second < 10 ? 2 : 0)],
    ["5xx", percent(stats.error_ratio), stats.error_ratio > 0 ? "bad" : ""],
    ["p50", duration(stats.p50_ms)],
    ["p95", duration(stats.p95_ms)],
    ["p99", duration(stats.p99_ms)],
  ];
  return h(
    "article",
    { class: "card" },
    h(
      "div",
      { class: "heading" },
      h(
        "div",
        { class: "grow" },
        h("h2", {}, merger.name, guards(merger).map((name) => badge(name)), merger.example && h("a", { href: `#try/${merger.example}`, "data-key": merger.name }, "Try it")),
        h("p", { class: "mono muted" }, `${merger.methods?.join(", ") ?? "ANY"} ${merger.route.join("  ")}`),
      ),
      h("dl", { class: "figures" }, figures.map(([name, value, tone]) => h("div", {}, h("dt", {}, name), h("dd", { class: tone }, value)))),
    ),
    graph(merger),
  );
}

/** @param {Merger} merger */
function guards(merger) {
  const rules = `${merger.rules} ${merger.rules === 1 ? "rule" : "rules"}`;
  return [
    merger.match && "match",
    merger.auth && "auth",
    merger.roles.length > 0 && `role ${merger.roles.join(" or ")}`,
    ...merger.scopes.map((scope) => `scope ${scope}`),
    !merger.enabled && "not enabled",
    merger.rate_limit && "rate limit",
    merger.schema && "schema",
    merger.rules > 0 && rules,
  ].filter((name) => name !== false);
}

/** @param {Merger} merger */
function graph(merger) {
  /** @type {Map<string, number>} */
  const steps = new Map();
  for (let round = 0; round < merger.adapters.length; round++) {
    for (const { name, needs } of merger.adapters) steps.set(name, Math.max(0, ...needs.map((need) => (steps.get(need) ?? -1) + 1)));
  }
  /** @type {number[]} */
  const filled = [];
  const places = new Map(
    merger.adapters.map(({ name }) => {
      const step = steps.get(name) ?? 0;
      filled[step] = (filled[step] ?? 0) + 1;
      return [name, { x: step * (NODE.width + NODE.gapX), y: (filled[step] - 1) * (NODE.height + NODE.gapY) }];
    }),
  );
  const height = Math.max(1, ...filled) * (NODE.height + NODE.gapY) - NODE.gapY;
  const end = { x: filled.length * (NODE.width + NODE.gapX), y: (height - NODE.height) / 2 };
  const lines = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  const needed = new Set(merger.adapters.flatMap((adapter) => adapter.needs));
  const edges = merger.adapters.flatMap(({ name, needs }) => [...needs.map((need) => [places.get(need), places.get(name)]), needed.has(name) ? [] : [places.get(name), end]]);
  for (const [from, to] of edges) {
    if (!from || !to) continue;
    const [x1, y1, x2, y2] = [from.x + NODE.width, from.y + NODE.height / 2, to.x, to.y + NODE.height / 2];
    const path = lines.appendChild(document.createElementNS(lines.namespaceURI, "path"));
    path.setAttribute("d", `M${x1} ${y1}H${x2 - NODE.gapX}C${x2 - NODE.gapX / 2} ${y1} ${x2 - NODE.gapX / 2} ${y2} ${x2} ${y2}`);
  }
  /** @param {{ x: number, y: number }} place */
  const at = ({ x, y }) => `left:${x}px;top:${y}px;width:${NODE.width}px;height:${NODE.height}px`;
  const nodes = merger.adapters.map((adapter) => adapterNode(adapter, at(places.get(adapter.name) ?? end)));
  const last = h("div", { class: "node merge", style: at(end) }, h("strong", {}, merger.kind), h("span", { class: "muted" }, "merger"));
  return h("div", { class: "scroll" }, h("div", { class: "graph", style: `width:${end.x + NODE.width}px;height:${height}px` }, lines, nodes, last));
}

/**
 * @param {Adapter} adapter
 * @param {string} style
 */
function adapterNode(adapter, style) {
  const { stats } = adapter;
  const mark = (adapter.undo && "undo") || (adapter.batch && `batches of ${adapter.batch}`) || (adapter.for_each && "each item") || (adapter.hidden && "hidden") || (adapter.optional && "optional") || (adapter.route && "own route");
  const figures = stats.p50_ms === null ? null : stats.error_ratio > 0 ? `${percent(stats.error_ratio)} failed` : `p50 ${duration(stats.p50_ms)}`;
  return h(
    "div",
    { class: `node ${stats.error_ratio > 0 ? "failing" : ""}`, style },
    h("strong", {}, adapter.name, mark && badge(mark)),
    h("span", { class: "muted" }, [figures, adapter.upstream ?? adapter.kind].filter(Boolean).join(" · ")),
    adapter.needs.length > 0 && h("span", { class: "visually-hidden" }, `after ${adapter.needs.join(", ")}`),
  );
}

/** @param {Upstream} upstream */
function upstreamCard(upstream) {
  return h(
    "article",
    { class: "card upstream" },
    h(
      "h2",
      {},
      h("span", { class: "grow" }, upstream.name),
      upstream.breaker && badge(`breaker ${upstream.breaker}`, upstream.breaker === "closed" ? "good" : "bad"),
      upstream.stubs && h("a", { href: `#stubs/${upstream.name}`, "data-key": upstream.name }, "Stubs"),
    ),
    upstream.hosts.map((host) =>
      h("p", { class: "host" }, badge(host.up ? "up" : "down", host.up ? "good" : "bad"), h("span", { class: "mono grow" }, host.url), h("span", { class: "muted" }, `${host.in_flight} in flight`)),
    ),
  );
}
