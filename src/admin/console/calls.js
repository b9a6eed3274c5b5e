// The rows of a waterfall for an adapter's calls.

import { badge, counted, duration, h, statusBadge } from "./dom.js";
import { messages } from "./messages.js";

/**
 * @typedef {import("./messages.js").Snapshot} Snapshot
 * @typedef {{ kind: string, method: string, url: string, item: number | null, page?: number, start_ms: number, end_ms: number | null,
 *   status: number | null, error: string | null, reconnected?: boolean, request?: Snapshot | null, response?: Snapshot | null }} Call
 * @typedef {import("./waterfall.js").Adapter} Adapter
 * @typedef {(from: number, to: number, kind: string) => HTMLElement} Bar
 */

/** @type {Record<string, string>} */
const LABELS = { cached: "cache hit", shared: "shared call", stale: "stale answer" };
/** Of more calls than this, those that went well are folded away. */
const MAX_UNFOLDED = 8;

/** @param {Call} call */
export function describeCall(call) {
  return `${call.method} ${call.url}${call.reconnected ? " · sent again, as the upstream had closed the connection" : ""}`;
}

/**
 * The calls and then the undos, with a count of those that the record has left out.
 * @param {Adapter} adapter
 * @param {Bar} bar
 */
export function allCallRows(adapter, bar) {
  const unlisted = Object.entries(adapter.unlisted_calls ?? {}).map(([kind, count]) => counted(count, `more ${LABELS[kind] ?? kind}`));
  return [
    ...groupRows(adapter.calls.filter((call) => call.kind !== "undo"), "call", adapter, bar),
    ...groupRows(adapter.calls.filter((call) => call.kind === "undo"), "undo", adapter, bar),
    unlisted.length > 0 && h("p", { class: "note" }, `Not listed: ${unlisted.join(", ")}.`),
  ];
}

/**
 * @param {Call[]} calls
 * @param {string} noun
 * @param {Adapter} adapter
 * @param {Bar} bar
 */
function groupRows(calls, noun, adapter, bar) {
  /** @param {Call[]} some */
  const rows = (some) => some.flatMap((call) => callRows(call, adapter, bar));
  const well = calls.filter((call) => toneOf(call) === "");
  if (well.length <= MAX_UNFOLDED) return rows(calls);
  const folded = h("details", { class: "folded" }, h("summary", {}, `${counted(well.length, noun)} that went well`), rows(well));
  return [...rows(calls.filter((call) => toneOf(call) !== "")), folded];
}

/**
 * Which item, page or round of polling a call was for.
 * @param {Call} call
 * @param {Adapter} adapter
 */
function placesOf(call, adapter) {
  const places = [];
  if (call.item !== null) places.push(adapter.items?.batched ? "batch" : `item ${call.item}`);
  if (call.page !== undefined) places.push(`page ${call.page}`);
  // Past the calls that are all listed, a failure's round cannot be counted.
  if (adapter.polled && !adapter.unlisted_calls) {
    const rounds = adapter.calls.filter((other) => other.kind === "call" && other.item === call.item && other.start_ms <= call.start_ms);
    places.push(`poll ${rounds.length}`);
  }
  return places;
}

/** @param {Call} call */
function toneOf(call) {
  if (call.end_ms === null) return "cancelled";
  return call.error || (call.status ?? 0) >= 400 ? "failed" : "";
}

/**
 * @param {Call} call
 * @param {Adapter} adapter
 * @param {Bar} bar
 */
function callRows(call, adapter, bar) {
  const end = call.end_ms ?? Math.max(adapter.end_ms, call.start_ms);
  const places = placesOf(call, adapter);
  const label = [
    ...places.map((place) => badge(place)),
    call.kind !== "call" && badge(LABELS[call.kind] ?? call.kind, "accent"),
    call.kind === "call" && places.length === 0 && badge("call"),
    call.status !== null ? statusBadge(call.status) : badge("no answer", "bad"),
  ];
  const note = h("p", { class: "note mono" }, describeCall(call), call.error && ` · ${call.error}`);
  return [
    row("call", label, [bar(call.start_ms, end, `piece ${toneOf(call)}`)], duration(end - call.start_ms)),
    h("div", { class: "under" }, note, messages("Headers and bodies", [["Sent", call.request], ["Received", call.response]])),
  ];
}

/**
 * @param {string} kind
 * @param {import("./dom.js").Child[]} label
 * @param {import("./dom.js").Child[]} bars
 * @param {string} time
 */
export function row(kind, label, bars, time) {
  return h("div", { class: `row ${kind}` }, h("div", { class: "label" }, label), h("div", { class: "track" }, bars), h("div", { class: "time" }, time));
}
