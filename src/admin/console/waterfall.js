// One request on a time axis: each adapter's wait, its run and its calls, then the merger.

import { badge, duration, h, pairTable, readable, statusBadge } from "./dom.js";

/**
 * @typedef {{ kind: string, method: string, url: string, item: number | null, start_ms: number,
 *   end_ms: number | null, status: number | null, error: string | null }} Call
 * @typedef {{ name: string, state: string, status: number | null, start_ms: number, end_ms: number,
 *   error: string | null, needs: string[], shadow: boolean, calls: Call[], call_count: number }} Adapter
 * @typedef {{ serial: number, id: string, time: string, client: string | null, method: string, path: string,
 *   status: number, ms: number, merger: string | null, merge_start_ms: number | null, error: string | null,
 *   adapters: Adapter[], traces: { name: string, ms: number }[], headers: string[][], critical_path: string[] }} Story
 * @typedef {(from: number, to: number, kind: string) => HTMLElement} Bar
 */

/** @type {Record<string, string>} */
const CALL_LABELS = { cached: "cache hit", shared: "shared call", stale: "stale answer" };

/** @param {Story} story */
export function storyCard(story) {
  const facts = [story.merger ? `merger ${story.merger}` : "no merger", new Date(story.time).toLocaleTimeString(), story.client, story.id];
  return h(
    "article",
    { class: "card story" },
    h("h2", {}, statusBadge(story.status), h("span", { class: "mono grow" }, `${story.method} ${readable(story.path)}`), duration(story.ms)),
    h("p", { class: "muted" }, facts.filter(Boolean).join(" · ")),
    story.error && h("p", { class: "error" }, story.error),
    story.merge_start_ms !== null || story.adapters.some((adapter) => adapter.state !== "skipped") ? waterfall(story) : null,
    story.traces.length > 0 && h("details", { open: true }, h("summary", {}, "Traces"), pairTable(story.traces.map(({ name, ms }) => [name, duration(ms)]))),
    h("details", {}, h("summary", {}, `Request headers (${story.headers.length})`), pairTable(story.headers)),
  );
}

/** @param {Story} story */
function waterfall(story) {
  const longest = Math.max(story.ms, ...story.adapters.map((adapter) => adapter.end_ms), 0.01);
  const power = 10 ** Math.floor(Math.log10(longest / 5));
  const step = power * ([1, 2, 5].find((factor) => longest / (power * factor) <= 6) ?? 10);
  const span = step * Math.ceil(longest / step);
  /** @type {Bar} */
  const bar = (from, to, kind) =>
    h("span", { class: kind, style: `left:${(100 * from) / span}%;width:${(100 * (to - from)) / span}%`, title: `${duration(from)} to ${duration(to)}` });
  const ticks = Array.from({ length: Math.round(span / step) }, (_, index) =>
    h("span", { class: "tick", style: `left:${(100 * index * step) / span}%` }, index ? duration(index * step) : "0"),
  );
  const isEarly = story.adapters.some((adapter) => !adapter.shadow && adapter.end_ms > (story.merge_start_ms ?? Infinity));
  const legend = [["bar critical", "critical path"], ["bar", "ran"], ["wait", "waited for its needs"], ["bar failed", "failed"]];
  return h(
    "div",
    { class: "waterfall", style: `--step:${(100 * step) / span}%` },
    row("axis", [], ticks, ""),
    story.adapters.map((adapter) => adapterRows(adapter, story.critical_path.includes(adapter.name), bar)),
    story.merge_start_ms !== null &&
      row("merger", [h("strong", {}, story.merger), badge(isEarly ? "merger, early" : "merger")], [bar(story.merge_start_ms, story.ms, "bar merge")], duration(story.ms - story.merge_start_ms)),
    h("p", { class: "legend" }, legend.map(([kind, label]) => h("span", {}, h("i", { class: kind }), label))),
  );
}

/**
 * @param {Adapter} adapter
 * @param {boolean} isCritical
 * @param {Bar} bar
 */
function adapterRows(adapter, isCritical, bar) {
  const ran = !["skipped", "blocked"].includes(adapter.state);
  const tone = adapter.state === "ok" ? "" : adapter.state;
  const label = [
    h("strong", {}, adapter.name),
    adapter.status !== null && statusBadge(adapter.status),
    adapter.status === null && badge(adapter.state === "blocked" ? "not called" : adapter.state, adapter.error ? "bad" : ""),
    adapter.shadow && badge("shadow"),
    isCritical && h("span", { class: "visually-hidden" }, "on the critical path"),
  ];
  const bars = [adapter.needs.length > 0 && bar(0, adapter.start_ms, "wait"), ran && bar(adapter.start_ms, adapter.end_ms, `bar ${tone} ${isCritical ? "critical" : ""}`)];
  const [first] = adapter.calls;
  const isPlain = adapter.call_count === 1 && first.kind === "call" && first.item === null;
  const notes = [adapter.needs.length > 0 && `after ${adapter.needs.join(", ")}`, isPlain && describe(first)].filter(Boolean);
  const left = adapter.call_count - adapter.calls.length;
  return h(
    "section",
    { class: "adapter", "data-adapter": adapter.name },
    row("", label, bars, ran ? duration(adapter.end_ms - adapter.start_ms) : ""),
    notes.length > 0 && h("p", { class: "note mono" }, notes.join(" · ")),
    !isPlain && adapter.calls.map((call) => callRow(call, adapter, bar)),
    left > 0 && h("p", { class: "note" }, `and ${left} more calls`),
    adapter.error && h("p", { class: "note cause" }, adapter.error),
  );
}

/**
 * @param {Call} call
 * @param {Adapter} adapter
 * @param {Bar} bar
 */
function callRow(call, adapter, bar) {
  const end = call.end_ms ?? adapter.end_ms;
  const tone = call.end_ms === null ? "cancelled" : call.error || (call.status ?? 0) >= 400 ? "failed" : "";
  const kind = call.kind === "call" && call.item !== null ? `item ${call.item}` : (CALL_LABELS[call.kind] ?? call.kind);
  const label = [badge(kind, call.kind === "call" ? "" : "accent"), h("span", { class: "mono", title: `${describe(call)} ${call.error ?? call.status ?? ""}` }, call.url.replace(/^\w+:\/\/[^/]+/, ""))];
  return row("call", label, [bar(call.start_ms, end, `piece ${tone}`)], call.end_ms === null ? "dropped" : duration(end - call.start_ms));
}

/** @param {Call} call */
function describe(call) {
  return `${call.method} ${call.url}`;
}

/**
 * @param {string} kind
 * @param {import("./dom.js").Child[]} label
 * @param {import("./dom.js").Child[]} bars
 * @param {string} time
 */
function row(kind, label, bars, time) {
  return h("div", { class: `row ${kind}` }, h("div", { class: "label" }, label), h("div", { class: "track" }, bars), h("div", { class: "time" }, time));
}
