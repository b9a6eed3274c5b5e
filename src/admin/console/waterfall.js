// One request on a time axis: each adapter's wait, its run and its calls, then the rules and the merger.

import { allCallRows, describeCall, row } from "./calls.js";
import { badge, counted, duration, h, linkToId, pairTable, readable, statusBadge, toast } from "./dom.js";
import { messages } from "./messages.js";

/**
 * @typedef {import("./messages.js").Snapshot} Snapshot
 * @typedef {import("./calls.js").Bar} Bar
 * @typedef {{ count: number, failed: number, not_called: number, batched: boolean, causes: [number, string][] }} Items
 * @typedef {{ count: number, failed: number, causes: string[] }} Undos
 * @typedef {{ name: string, state: string, status: number | null, start_ms: number, end_ms: number, error: string | null,
 *   needs: string[], shadow: boolean, skipped_for?: keyof SKIP_CAUSES, calls: import("./calls.js").Call[], call_count: number, unlisted_calls?: Record<string, number>,
 *   items?: Items, pages?: number, polled?: boolean, undos?: Undos, data?: Snapshot }} Adapter
 * @typedef {{ that: string, passed: boolean, error?: string, undecided?: boolean, start_ms: number, end_ms: number }} Rule
 * @typedef {{ auth: string | null, sub: string | null, by_session: boolean, claims?: Snapshot }} Caller
 * @typedef {{ link: string, id: string, time: string, client: string | null, method: string, path: string, status: number,
 *   ms: number, total_ms: number, streamed?: boolean, merger: string | null, merge_start_ms: number | null, error: string | null,
 *   caller: Caller | null, replay_of?: string, adapters: Adapter[], rules?: Rule[], traces: { name: string, ms: number }[],
 *   headers: string[][], critical_path: string[], routes?: Nested[] }} Detail
 * @typedef {{ adapter: string | null, item: number | null, start_ms: number, request: Detail }} Nested
 */

const SKIP_CAUSES = {
  when: "Its `when` was false.",
  need: "An adapter that it needs was skipped, or gave no list.",
  rule: "It waited for a rule that did not pass.",
  no_value: "An optional value in its path was missing, so no call was made.",
  unwanted: "The reply was made before its turn came.",
  no_room: "Too many shadows were running, or the body was too large to copy.",
};

/** @param {Detail} request */
export function requestCard(request) {
  const facts = [request.merger ? `merger ${request.merger}` : "no merger", new Date(request.time).toLocaleTimeString(), request.client, request.id];
  const hasRun = request.merge_start_ms !== null || request.rules || request.routes || request.adapters.some((adapter) => adapter.state !== "skipped");
  return h(
    "article",
    { class: "card request" },
    h("h2", {}, statusBadge(request.status), h("span", { class: "mono grow" }, `${request.method} ${readable(request.path)}`), h("span", { class: "time" }, duration(request.total_ms))),
    h("p", { class: "muted" }, `${facts.filter(Boolean).join(" · ")} · `, h("a", { href: `#requests/${request.link}`, onclick: copyLink }, "Link to this request")),
    request.caller && callerLines(request.caller),
    request.replay_of !== undefined && h("p", { class: "notice" }, "A replay: the idempotency key had been used, so nothing was called, and the client got the stored reply to ", linkToId(request.replay_of), "."),
    request.error && h("p", { class: "error" }, request.error),
    hasRun && waterfall(request),
    request.traces.length > 0 && h("details", { open: true }, h("summary", {}, "Traces"), pairTable(request.traces.map(({ name, ms }) => [name, duration(ms)]))),
    h("details", { class: "headers" }, h("summary", {}, `Request headers (${request.headers.length})`), pairTable(request.headers)),
  );
}

/** @param {Caller} caller */
function callerLines({ auth, sub, by_session: isBySession, claims }) {
  const how = [auth && `known to auth.${auth}`, isBySession && "by a session"].filter(Boolean).join(" ");
  const who = sub === null ? "A caller with no sub" : ["Caller ", h("strong", {}, sub)];
  return h("div", { class: "caller" }, h("p", {}, who, how && h("span", { class: "muted" }, `, ${how}`)), messages("Claims", [["", claims]]));
}

/** @param {MouseEvent} event */
function copyLink(event) {
  // Without a clipboard, the address bar has the link.
  navigator.clipboard?.writeText(/** @type {HTMLAnchorElement} */ (event.currentTarget).href).then(() => toast("The link is copied"), () => {});
}

/** @param {Detail} request */
function waterfall(request) {
  // Undos and background calls come after their adapter has ended.
  const ends = request.adapters.flatMap((adapter) => [adapter.end_ms, ...adapter.calls.map((call) => call.end_ms ?? call.start_ms)]);
  const longest = Math.max(request.total_ms, ...ends, 0.01);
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
    stepRows(request, bar),
    began !== null && row("merger", [h("strong", {}, request.merger), badge(role)], [bar(began, request.total_ms, "bar merge")], duration(request.total_ms - began)),
    h("p", { class: "legend" }, legend.map(([kind, label]) => h("span", {}, h("i", { class: kind }), label))),
  );
}

/**
 * A request's adapters, the routes that it called as a tool, and its rules.
 * @param {Detail} request
 * @param {Bar} bar
 * @returns {HTMLElement[]}
 */
function stepRows(request, bar) {
  return [
    ...request.adapters.map((adapter) => adapterRows(adapter, request, bar)),
    ...routesOf(request, null).map((nested) => nestedRows(nested, bar)),
    ...(request.rules ?? []).map((rule) => ruleRows(rule, bar)),
  ];
}

/**
 * @param {Detail} request
 * @param {string | null} adapter
 */
function routesOf(request, adapter) {
  return (request.routes ?? []).filter((nested) => nested.adapter === adapter).sort((one, other) => one.start_ms - other.start_ms);
}

/**
 * A request that the gateway made to itself, on its client's time axis. Its steps are unfolded if it failed.
 * @param {Nested} nested
 * @param {Bar} outerBar
 */
function nestedRows({ adapter, item, start_ms: start, request }, outerBar) {
  /** @type {Bar} */
  const bar = (from, to, kind) => outerBar(start + from, start + to, kind);
  const hasFailed = request.status >= 400;
  const label = [item !== null && badge(`item ${item}`), badge(adapter === null ? "tool" : "route", "accent"), statusBadge(request.status)];
  const steps = stepRows(request, bar);
  const failed = request.adapters.filter((inner) => inner.error).map((inner) => inner.name);
  const summary = h("summary", {}, `Inside ${request.merger}`, failed.length > 0 && h("span", { class: "bad" }, `, ${failed.join(", ")} failed`));
  return h(
    "div",
    { class: "nested" },
    row("call", label, [bar(0, request.total_ms, hasFailed ? "piece failed" : "piece")], duration(request.total_ms)),
    h("p", { class: "under note mono" }, `${request.method} ${readable(request.path)}`, request.error && ` · ${request.error}`),
    steps.length > 0 && h("details", { open: hasFailed }, summary, steps),
  );
}

/**
 * @param {Rule} rule
 * @param {Bar} bar
 */
function ruleRows(rule, bar) {
  const outcome = rule.passed ? badge("passed", "good") : rule.undecided ? badge("not decided", "warn") : badge("refused", "bad");
  const bars = [bar(rule.start_ms, rule.end_ms, rule.passed ? "bar" : "bar failed")];
  return h(
    "section",
    { class: "adapter rule" },
    row("", [h("strong", {}, "rule"), outcome], bars, duration(rule.end_ms - rule.start_ms)),
    h("p", { class: "note mono" }, rule.that),
    rule.error && h("p", { class: "note cause" }, rule.undecided && "An adapter that it needs failed: ", rule.error),
  );
}

/** @param {Adapter} adapter */
function outcomeBadge({ status, items, state, error }) {
  if (items?.failed) return badge(`${items.failed} of ${items.count - items.not_called} failed`, "bad");
  if (items) return error ? badge(`${counted(items.count, "item")}, failed`, "bad") : badge(counted(items.count, "item"), "good");
  // A 200 whose body could not be used is no success.
  if (status !== null) return error && status < 400 ? badge(`${status}, failed`, "bad") : statusBadge(status);
  return badge(state === "blocked" ? "not called" : state, error ? "bad" : "");
}

/** @param {Undos} undos */
function undoBadge({ count, failed }) {
  if (count === 1) return failed ? badge("undo failed", "bad") : badge("undone", "warn");
  return failed ? badge(`${failed} of ${count} undos failed`, "bad") : badge(`${count} undone`, "warn");
}

/**
 * @param {Adapter} adapter
 * @param {Detail} request
 * @param {Bar} bar
 */
function adapterRows(adapter, request, bar) {
  const { items, undos } = adapter;
  const isCritical = request.critical_path.includes(adapter.name);
  const ran = !["skipped", "blocked"].includes(adapter.state);
  const tone = adapter.state === "ok" ? "" : adapter.state;
  const label = [
    h("strong", {}, adapter.name),
    outcomeBadge(adapter),
    adapter.pages !== undefined && badge(counted(adapter.pages, "page")),
    adapter.polled && ran && badge(counted(adapter.calls.filter((call) => call.kind === "call").length + (adapter.unlisted_calls?.call ?? 0), "poll")),
    adapter.shadow && badge("shadow"),
    undos && undoBadge(undos),
    isCritical && h("span", { class: "visually-hidden" }, "on the critical path"),
  ];
  const bars = [adapter.needs.length > 0 && bar(0, adapter.start_ms, "wait"), ran && bar(adapter.start_ms, adapter.end_ms, `bar ${tone} ${isCritical ? "critical" : ""}`)];
  const [first] = adapter.calls;
  const own = adapter.call_count === 1 && first.kind === "call" && first.item === null ? first : undefined;
  const notes = [adapter.needs.length > 0 && `after ${adapter.needs.join(", ")}`, own && describeCall(own)].filter(Boolean);
  const causes = items?.failed ? items.causes.map(([item, cause]) => `item ${item}: ${cause}`) : [adapter.error];
  causes.push(...(undos?.causes ?? []).map((cause) => `undo ${cause}`));
  return h(
    "section",
    { class: "adapter", "data-adapter": adapter.name },
    row("", label, bars, ran ? duration(adapter.end_ms - adapter.start_ms) : ""),
    notes.length > 0 && h("p", { class: "note mono" }, notes.join(" · ")),
    adapter.skipped_for && h("p", { class: "note" }, SKIP_CAUSES[adapter.skipped_for]),
    !own && allCallRows(adapter, bar),
    routesOf(request, adapter.name).map((nested) => nestedRows(nested, bar)),
    causes.map((cause) => cause && h("p", { class: "note cause" }, cause)),
    adapter.polled && adapter.error && adapter.calls.some((call) => call.status !== null && call.status < 300) && h("p", { class: "note" }, "The upstream answered, but the polling ended before `until` held."),
    items && items.not_called > 0 && h("p", { class: "note" }, `After that failure, no call was made for ${counted(items.not_called, "item")}.`),
    undos && undos.failed > 0 && h("p", { class: "note" }, "A write may still stand. Its undo is under ", h("a", { href: "#pending" }, "Pending"), " until it works or is dismissed."),
    messages(own ? "Headers and bodies" : "Data after shaping", [["Sent", own?.request], ["Received", own?.response], ["After shaping", adapter.data]]),
  );
}
