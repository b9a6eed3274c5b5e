// A merger's adapters, drawn in the order of their dependencies.

import { badge, duration, h, percent } from "./dom.js";

/**
 * @typedef {import("./routes.js").Merger} Merger
 * @typedef {import("./routes.js").Adapter} Adapter
 */

const NODE = { width: 200, height: 52, gapX: 56, gapY: 10 };

/** @param {Merger} merger */
export function graph(merger) {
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
  return h("div", { class: "graph", style: `width:${end.x + NODE.width}px;height:${height}px` }, lines, nodes, last);
}

/**
 * @param {Adapter} adapter
 * @param {string} style
 */
function adapterNode(adapter, style) {
  const { stats } = adapter;
  const mark = (adapter.undo && "undo") || (adapter.batch && `batches of ${adapter.batch}`) || (adapter.for_each && "each item") || (adapter.paginate && "pages") || (adapter.poll && "polls") || (adapter.hidden && "hidden") || (adapter.optional && "optional") || (adapter.route && "own route");
  const figures = stats.p50_ms === null ? null : stats.error_ratio > 0 ? `${percent(stats.error_ratio)}${adapter.for_each ? " of items" : ""} failed` : `p50 ${duration(stats.p50_ms)}`;
  return h(
    "div",
    { class: `node ${stats.error_ratio > 0 ? "failing" : ""}`, style },
    h("strong", {}, h("span", { title: adapter.name }, adapter.name), mark && badge(mark)),
    h("span", { class: "muted" }, [figures, adapter.upstream ?? adapter.kind].filter(Boolean).join(" · ")),
    adapter.needs.length > 0 && h("span", { class: "visually-hidden" }, `after ${adapter.needs.join(", ")}`),
  );
}
