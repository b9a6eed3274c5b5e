// One request on a time axis: each adapter's wait, its run and its calls, then the rules and the merger.

import { badge, duration, h, pairTable, readable, statusBadge, toast } from "./dom.js";
import { messages } from "./messages.js";

/**
 * @typedef {import("./messages.js").Snapshot} Snapshot
 * @typedef {{ kind: string, method: string, url: string, item: number | null, start_ms: number, end_ms: number | null,
 *   status: number | null, error: string | null, request?: Snapshot, response?: Snapshot | null }} Call
 * @typedef {{ count: number, failed: number, batched: boolean, causes: [number, string][] }} Items
 * @typedef {{ name: string, state: string, status: number | null, start_ms: number, end_ms: number, error: string | null,
 *   needs: string[], shadow: boolean, calls: Call[], call_count: number, items?: Items, undone?: boolean, data?: Snapshot }} Adapter
 * @typedef {{ that: string, passed: boolean, start_ms: number, end_ms: number }} Rule
 * @typedef {{ serial: number, id: string, time: string, client: string | null, method: string, path: string, status: number,
 *   ms: number, total_ms: number, streamed?: boolean, merger: string | null, merge_start_ms: number | null, error: string | null,
 *   adapters: Adapter[], rules?: Rule[], traces: { name: string, ms: number }[], headers: string[][], critical_path: string[] }} Detail
 * @typedef {(from: number, to: number, kind: string) => HTMLElement} Bar
 */

/** @type {Record<string, string>} */
const CALL_LABELS = { cached: "cache hit", shared: "shared call", stale: "stale answer" };

/** @param {Detail} request */
export function requestCard(request) {
  const facts = [request.merger ? `merger ${request.merger}` : "no merger", new Date(request.time).toLocaleTimeString(), request.client, request.id];
  const hasRun = request.merge_start_ms !== null || request.rules || request.adapters.some((adapter) => adapter.state !== "skipped");
  return h(
    "article",
    { class: "card request" },
    h("h2", {}, statusBadge(request.status), h("span", { class: "mono grow" }, `${request.method} ${readable(request.path)}`), duration(request.total_ms)),
    h("p", { class: "muted" }, `${facts.filter(Boolean).join(" · ")} · `, h("a", { href: `#requests/${encodeURIComponent(request.id)}`, onclick: copyLink }, "Link to this request")),
    request.error && h("p", { class: "error" }, request.error),
    hasRun && waterfall(request),
    request.traces.length > 0 && h("details", { open: true }, h("summary", {}, "Traces"), pairTable(request.traces.map(({ name, ms }) => [name, duration(ms)]))),
    h("details", { class: "headers" }, h("summary", {}, `Request headers (${request.headers.length})`), pairTable(request.headers)),
  );
}

/** @param {MouseEvent} event */
function copyLink(event) {
  // Without a clipboard, the address bar has the link.
  navigator.clipboard?.writeText(/** @type {HTMLAnchorElement} */ (event.currentTarget).href).then(() => toast("The link is copied"), () => {});
}

/** @param {Detail} request */
function waterfall(request) {
  const longest = Math.max(request.total_ms, ...request.adapters.map((adapter) => adapter.end_ms), 0.01);
  const power = 10 ** Math.floor(Math.log10(longest / 5));
  const step = power * ([1, 2, 5].find((factor) => longest / (power * factor) <= 6) ?? 10);
  const span = step * Math.ceil(longest / step);
  /** @type {Bar} */
  const bar = (from, to, kind) =>
    h("span", { class: kind, style: `left:${(100 * from) / span}%;width:${(100 * (to - from)) / span}%`, title: `${duration(from)} to ${duration(to)}` });
  const ticks = Array.from({ length: Math.round(span / step) }, (_, index) =>
    h("span", { class: "tick", style: `left:${(100 * index * step) / span}%` }, index ? duration(index * step) : "0"),
  );
  const began = request.merge_start_ms;
  const isEarly = request.adapters.some((adapter) => !adapter.shadow && adapter.end_ms > (began ?? Infinity));
  const role = request.streamed ? "merger, streaming" : isEarly ? "merger, early" : "merger";
  const legend = [["bar critical", "critical path"], ["bar", "ran"], ["wait", "waited for its needs"], ["bar failed", "failed"]];
  return h(
    "div",
    { class: "waterfall", style: `--step:${(100 * step) / span}%` },
    row("axis", [], ticks, ""),
    request.adapters.map((adapter) => adapterRows(adapter, request.critical_path.includes(adapter.name), bar)),
    (request.rules ?? []).map((rule) => ruleRows(rule, bar)),
    began !== null && row("merger", [h("strong", {}, request.merger), badge(role)], [bar(began, request.total_ms, "bar merge")], duration(request.total_ms - began)),
    h("p", { class: "legend" }, legend.map(([kind, label]) => h("span", {}, h("i", { class: kind }), label))),
  );
}

/**
 * @param {Rule} rule
 * @param {Bar} bar
 */
function ruleRows(rule, bar) {
  const label = [h("strong", {}, "rule"), rule.passed ? badge("passed", "good") : badge("refused", "bad")];
  const bars = [bar(rule.start_ms, rule.end_ms, rule.passed ? "bar" : "bar failed")];
  return h("section", { class: "adapter rule" }, row("", label, bars, duration(rule.end_ms - rule.start_ms)), h("p", { class: "note mono" }, rule.that));
}

/** @param {Adapter} adapter */
function outcomeBadge({ status, items, state, error }) {
  if (items) return items.failed ? badge(`${items.failed} of ${items.count} failed`, "bad") : badge(items.count === 1 ? "1 item" : `${items.count} items`, "good");
  // A 200 whose body could not be used is no success.
  if (status !== null) return error && status < 400 ? badge(`${status}, failed`, "bad") : statusBadge(status);
  return badge(state === "blocked" ? "not called" : state, error ? "bad" : "");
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
    outcomeBadge(adapter),
    adapter.shadow && badge("shadow"),
    adapter.undone !== undefined && (adapter.undone ? badge("undone", "warn") : badge("undo failed", "bad")),
    isCritical && h("span", { class: "visually-hidden" }, "on the critical path"),
  ];
  const bars = [adapter.needs.length > 0 && bar(0, adapter.start_ms, "wait"), ran && bar(adapter.start_ms, adapter.end_ms, `bar ${tone} ${isCritical ? "critical" : ""}`)];
  const [first] = adapter.calls;
  const isPlain = adapter.call_count === 1 && first.kind === "call" && first.item === null;
  const notes = [adapter.needs.length > 0 && `after ${adapter.needs.join(", ")}`, isPlain && `${first.method} ${first.url}`].filter(Boolean);
  const left = adapter.call_count - adapter.calls.length;
  const causes = adapter.items?.failed ? adapter.items.causes.map(([item, cause]) => `item ${item}: ${cause}`) : [adapter.error];
  const own = isPlain ? first : undefined;
  return h(
    "section",
    { class: "adapter", "data-adapter": adapter.name },
    row("", label, bars, ran ? duration(adapter.end_ms - adapter.start_ms) : ""),
    notes.length > 0 && h("p", { class: "note mono" }, notes.join(" · ")),
    !isPlain && adapter.calls.flatMap((call) => callRows(call, adapter, bar)),
    left > 0 && h("p", { class: "note" }, `and ${left} more calls`),
    causes.map((cause) => cause && h("p", { class: "note cause" }, cause)),
    messages(own ? "Headers and bodies" : "Data after shaping", [["Sent", own?.request], ["Received", own?.response], ["After shaping", adapter.data]]),
  );
}

/**
 * @param {Call} call
 * @param {Adapter} adapter
 * @param {Bar} bar
 */
function callRows(call, adapter, bar) {
  const end = call.end_ms ?? Math.max(adapter.end_ms, call.start_ms);
  const tone = call.end_ms === null ? "cancelled" : call.error || (call.status ?? 0) >= 400 ? "failed" : "";
  const label = [
    call.item !== null && badge(adapter.items?.batched ? "batch" : `item ${call.item}`),
    (call.kind !== "call" || call.item === null) && badge(CALL_LABELS[call.kind] ?? call.kind, call.kind === "call" ? "" : "accent"),
    call.status !== null ? statusBadge(call.status) : badge("no answer", "bad"),
  ];
  return [
    row("call", label, [bar(call.start_ms, end, `piece ${tone}`)], duration(end - call.start_ms)),
    h("div", { class: "under" }, h("p", { class: "note mono" }, `${call.method} ${call.url}`, call.error && ` · ${call.error}`), messages("Headers and bodies", [["Sent", call.request], ["Received", call.response]])),
  ];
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
