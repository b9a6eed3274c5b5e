// A stub server's stubs, scenarios and unmatched requests.

import { call, callForText, isStandalone } from "./api.js";
import { badge, empty, h, refresh, select, statusBadge, toast } from "./dom.js";
import { editStub, parseExactly } from "./stub-editor.js";

/**
 * @typedef {{ id: string, name?: string, request: Record<string, any>, response: Record<string, any>,
 *   scenarioName?: string, requiredScenarioState?: string, metadata?: Record<string, any> }} Stub
 * @typedef {{ name: string, state: string, possibleStates: string[] }} Scenario
 * @typedef {{ method: string, url: string }} Seen
 * @typedef {{ stubMapping: Stub, matchResult: { differences: { field: string, expected: string, actual: string }[] } }} NearMiss
 */

const MAX_SHOWN = 200;
const MAX_UNMATCHED = 10;
const DELAY_MS = 500;
const FAULT = "CONNECTION_RESET_BY_PEER";

/** @returns {import("./app.js").View} */
export function stubsView() {
  const tabs = h("div", { class: "tabs" });
  const search = h("input", { type: "search", placeholder: "Filter", "aria-label": "Filter stubs", oninput: () => load() });
  const [list, scenarioList, unmatchedList] = [h("ol", { class: "stubs" }), h("div", { class: "stack" }), h("div", { class: "stack" })];
  let base = "..";

  /**
   * @param {string} done
   * @param {() => Promise<unknown>} action
   */
  const act = (done, action) => action().then(() => toast(done), (error) => toast(error.message)).then(load);

  /** @param {Seen} request */
  const add = ({ method, url }) => {
    const stub = { request: { method, [url.includes("?") ? "url" : "urlPath"]: url }, response: { status: 200, headers: { "Content-Type": "application/json" }, jsonBody: {} } };
    editStub("New stub", JSON.stringify(stub), (json) => call(`${base}/mappings`, "POST", json).then(load));
  };

  /** @param {Stub} stub */
  function stubItem(stub) {
    const url = `${base}/mappings/${stub.id}`;
    /**
     * @param {string} label
     * @param {boolean} isOn
     * @param {(stub: Stub) => void} flip
     */
    const toggle = (label, isOn, flip) => {
      const change = async () => {
        const exact = parseExactly(await callForText(url));
        flip(exact);
        await call(url, "PUT", exact);
      };
      return h("button", { "aria-pressed": String(isOn), "data-key": stub.id + label, onclick: () => act(`${label}: ${isOn ? "off" : "on"}`, change) }, label);
    };
    const { fixedDelayMilliseconds: delay, fault, status, proxyBaseUrl } = stub.response;
    const isDisabled = Boolean(stub.metadata?.tom?.disabled);
    const extraDelay = Number(stub.metadata?.consoleDelay ?? 0);
    const edit = () => callForText(url).then((json) => editStub("Edit stub", json, (edited) => call(url, "PUT", edited).then(load)), (error) => toast(error.message));
    return h(
      "li",
      { class: isDisabled ? "disabled" : "", "data-stub": stub.name ?? stub.id },
      h(
        "div",
        { class: "grow" },
        h("p", { class: "mono" }, describe(stub)),
        h("p", { class: "tags" }, fault ? badge(fault.toLowerCase().replaceAll("_", " "), "bad") : proxyBaseUrl ? badge("proxy") : statusBadge(status), delay > 0 && badge(`${delay} ms`), stub.scenarioName && badge(`${stub.scenarioName}: ${stub.requiredScenarioState ?? "any"}`, "accent"), h("span", { class: "muted" }, stub.name)),
      ),
      toggle(`+${DELAY_MS} ms`, extraDelay > 0, (exact) => {
        exact.response.fixedDelayMilliseconds = Math.max(0, Number(delay ?? 0) + (extraDelay ? -extraDelay : DELAY_MS));
        exact.metadata = { ...exact.metadata, consoleDelay: extraDelay ? undefined : DELAY_MS };
      }),
      toggle("Fault", Boolean(fault), (exact) => (exact.response.fault = fault ? undefined : FAULT)),
      toggle("Disable", isDisabled, (exact) => (exact.metadata = { ...exact.metadata, tom: { ...exact.metadata?.tom, disabled: !isDisabled } })),
      h("button", { "data-key": `${stub.id}edit`, onclick: edit }, "Edit"),
      h("button", { class: "danger", "data-key": `${stub.id}delete`, onclick: () => confirm(`Delete ${describe(stub)}?`) && act("Deleted", () => call(url, "DELETE")) }, "Delete"),
    );
  }

  /** @param {Scenario} scenario */
  function scenarioItem({ name, state, possibleStates }) {
    const set = () => act(`${name} is now ${control.value}`, () => call(`${base}/state`, "PUT", { [name]: control.value }));
    const control = select({ "data-key": name, onchange: set }, [...new Set([...possibleStates, state])].map((known) => [known]));
    control.value = state;
    return h("label", { class: "heading" }, h("span", { class: "grow" }, name), control);
  }

  /** @param {[Seen, NearMiss | undefined]} unmatched */
  function unmatchedItem([request, miss]) {
    const differences = (miss?.matchResult.differences ?? []).map(({ field, expected, actual }) =>
      h("p", { class: "difference" }, h("span", {}, field), h("span", { class: "mono good" }, `wants ${expected}`), h("span", { class: "mono bad" }, `got ${actual}`)),
    );
    const line = `${request.method} ${request.url}`;
    return h(
      "div",
      { class: "unmatched" },
      h("div", { class: "heading" }, h("span", { class: "mono grow" }, line), h("button", { "data-key": line, onclick: () => add(request) }, "Make a stub")),
      miss && h("p", { class: "muted" }, `Closest: ${miss.stubMapping.name ?? describe(miss.stubMapping)}`),
      differences,
    );
  }

  async function load() {
    const [{ mappings }, { scenarios }, { requests }] = await Promise.all(["mappings", "scenarios", "requests?unmatched=true&limit=50"].map((path) => call(`${base}/${path}`)));
    /** @type {Stub[]} */
    const found = mappings.filter((/** @type {Stub} */ stub) => `${describe(stub)} ${stub.name ?? ""}`.toLowerCase().includes(search.value.toLowerCase()));
    refresh(list, [base, found.slice(0, MAX_SHOWN), found.length], () => [
      ...found.slice(0, MAX_SHOWN).map(stubItem),
      found.length > MAX_SHOWN && h("li", { class: "muted" }, `${found.length - MAX_SHOWN} more; filter to find them.`),
      found.length === 0 && h("li", {}, empty(mappings.length ? "No stub fits this filter" : "No stubs yet", "Add one, or make one from a request that was not matched.")),
    ]);
    refresh(scenarioList, [base, scenarios], () => (scenarios.length ? scenarios.map(scenarioItem) : h("p", { class: "muted" }, "No stub names a scenario.")));
    /** @type {Map<string, Seen>} */
    const distinct = new Map(requests.map((/** @type {{ request: Seen }} */ { request }) => [request.method + request.url, request]));
    const compared = await Promise.all([...distinct.values()].slice(0, MAX_UNMATCHED).map(async (request) => [request, (await call(`${base}/near-misses/request?differences=true`, "POST", request)).nearMisses[0]]));
    const open = /** @type {[Seen, NearMiss | undefined][]} */ (compared).filter(([, miss]) => miss?.matchResult.differences.length !== 0);
    refresh(unmatchedList, [base, open.map(([request, miss]) => [request.method, request.url, miss?.matchResult])], () =>
      open.length ? open.map(unmatchedItem) : h("p", { class: "muted" }, "Every request so far has a stub."),
    );
  }

  const actions = [
    h("button", { onclick: () => confirm("Go back to the stubs in the files?") && act("Reset", () => call(`${base}/reset`, "POST")) }, "Reset"),
    h("button", { onclick: () => act("Saved", () => call(`${base}/mappings/save`, "POST")) }, "Save to files"),
    h("button", { class: "primary", onclick: () => add({ method: "GET", url: "/example" }) }, "Add stub"),
  ];
  const page = h(
    "div",
    { class: "split reverse" },
    h("section", { class: "card flush" }, h("div", { class: "toolbar" }, tabs, h("span", { class: "grow" }), search, actions), list),
    h("div", { class: "stack" }, h("section", { class: "card" }, h("h2", {}, "Unmatched requests"), unmatchedList), h("section", { class: "card" }, h("h2", {}, "Scenarios"), scenarioList)),
  );
  const element = h("div");
  return {
    element,
    async update(wanted) {
      /** @type {import("./routes.js").Upstream[]} */
      const upstreams = isStandalone ? [] : (await call("api/routes")).upstreams;
      const names = upstreams.filter((upstream) => upstream.stubs).map((upstream) => upstream.name);
      const name = names.includes(wanted) ? wanted : names[0];
      const hasStubs = isStandalone || names.length > 0;
      refresh(element, hasStubs, () => (hasStubs ? page : empty("No upstream is stubbed", 'Give one stubs = "DIR" in place of its host, or serve with --replay.')));
      refresh(tabs, [names, name], () => names.map((known) => h("a", { href: `#stubs/${known}`, "data-key": known, "aria-current": known === name && "true" }, known)));
      base = isStandalone ? ".." : `stubs/${name}/__admin`;
      if (hasStubs) await load();
    },
  };
}

/** @param {Stub} stub */
function describe({ request }) {
  return `${request.method} ${request.url ?? request.urlPath ?? request.urlPathTemplate ?? request.urlPattern ?? request.urlPathPattern ?? "(any URL)"}`;
}
