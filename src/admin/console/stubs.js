// A stub server's stubs, scenarios and unmatched requests.

import { call, callForText, isStandalone } from "./api.js";
import { badge, counted, empty, h, messageOf, newest, refresh, select, statusBadge, toast } from "./dom.js";
import { editStub, parseExactly } from "./stub-editor.js";
import { unmatchedItems } from "./unmatched.js";

/**
 * @typedef {{ id: string, name?: string, request: Record<string, any>, response: Record<string, any>,
 *   scenarioName?: string, requiredScenarioState?: string, metadata?: Record<string, any> }} Stub
 * @typedef {{ name: string, state: string, possibleStates: string[] }} Scenario
 * @typedef {{ changes: number, canSave: boolean, reformatted: string[] }} Unsaved
 */

const MAX_SHOWN = 200;
/** No file changes until the stubs are saved. */
const DRAFT = "?draft=true";
const DELAY_MS = 500;
const FAULT = "CONNECTION_RESET_BY_PEER";

/** @returns {import("./app.js").View} */
export function stubsView() {
  const tabs = h("div", { class: "tabs" });
  const search = h("input", { type: "search", placeholder: "Filter", "aria-label": "Filter stubs", oninput: () => load() });
  const [list, scenarioList, unmatchedList] = [h("ol", { class: "stubs" }), h("div", { class: "stack" }), h("div", { class: "stack" })];
  const saveButton = h("button", { onclick: () => act("files", saveToFiles), hidden: true }, "Save to files");
  const unsavedNote = h("span", { class: "warn", role: "status" });
  let base = "..";
  /** The actions that are under way, so that asking again meanwhile does nothing. */
  const busy = new Set();

  /**
   * @param {string} key
   * @param {() => Promise<string | false>} action Gives what to tell the user.
   */
  async function act(key, action) {
    if (busy.has(key)) return;
    busy.add(key);
    const said = await action().catch(messageOf);
    if (said) toast(said);
    await load().finally(() => busy.delete(key));
  }

  /** @param {Record<string, string>} request */
  function add(request) {
    const url = `${base}/mappings${DRAFT}`;
    const stub = { request, response: { status: 200, headers: { "Content-Type": "application/json" }, jsonBody: {} } };
    editStub("New stub", JSON.stringify(stub), (json) => call(url, "POST", json).then(load));
  }

  async function saveToFiles() {
    const mappings = `${base}/mappings`;
    /** @type {Unsaved} */
    const { changes, reformatted } = await call(`${mappings}/unsaved`);
    if (changes === 0) return "The files have every change already";
    if (reformatted.length > 0 && !confirm(`Saving writes these as plain JSON, and their comments are lost:\n\n${reformatted.join("\n")}`)) return "Not saved";
    await call(`${mappings}/save`, "POST");
    return "Saved";
  }

  async function reset() {
    if (!confirm("Go back to the stubs in the files?")) return false;
    await call(`${base}/reset`, "POST");
    return "Reset";
  }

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
        await call(url + DRAFT, "PUT", exact);
        return `${label}: ${isOn ? "off" : "on"}`;
      };
      return h("button", { "aria-pressed": String(isOn), "data-key": stub.id + label, onclick: () => act(stub.id, change) }, label);
    };
    const { fixedDelayMilliseconds: delay, fault, status, proxyBaseUrl } = stub.response;
    const isDisabled = Boolean(stub.metadata?.tom?.disabled);
    const extraDelay = Number(stub.metadata?.consoleDelay ?? 0);
    const edit = async () => {
      editStub("Edit stub", await callForText(url), (edited) => call(url + DRAFT, "PUT", edited).then(load));
      return "";
    };
    const remove = async () => confirm(`Delete ${describe(stub)}?`) && call(url + DRAFT, "DELETE").then(() => "Deleted");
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
      h("button", { "data-key": `${stub.id}edit`, onclick: () => act(stub.id, edit) }, "Edit"),
      h("button", { class: "danger", "data-key": `${stub.id}delete`, onclick: () => act(stub.id, remove) }, "Delete"),
    );
  }

  /** @param {Scenario} scenario */
  function scenarioItem({ name, state, possibleStates }) {
    const set = () => {
      const said = `${name} is now ${control.value}`;
      act(said, () => call(`${base}/state`, "PUT", { [name]: control.value }).then(() => said));
    };
    const control = select({ "data-key": name, onchange: set }, [...new Set([...possibleStates, state])].map((known) => [known]));
    control.value = state;
    return h("label", { class: "heading" }, h("span", { class: "grow" }, name), control);
  }

  const fetchAll = newest(() => Promise.all(["mappings", "scenarios", "requests/unanswered", "mappings/unsaved"].map((path) => call(`${base}/${path}`))));

  async function load() {
    const fetched = await fetchAll();
    if (!fetched) return;
    const [{ mappings }, { scenarios }, unanswered, unsaved] = fetched;
    /** @type {Stub[]} */
    const found = mappings.filter((/** @type {Stub} */ stub) => `${describe(stub)} ${stub.name ?? ""}`.toLowerCase().includes(search.value.toLowerCase()));
    refresh(list, [base, found.slice(0, MAX_SHOWN), found.length], () => [
      ...found.slice(0, MAX_SHOWN).map(stubItem),
      found.length > MAX_SHOWN && h("li", { class: "muted" }, `${found.length - MAX_SHOWN} more; filter to find them.`),
      found.length === 0 && h("li", {}, empty(mappings.length ? "No stub fits this filter" : "No stubs yet", "Add one, or make one from a request that was not matched.")),
    ]);
    refresh(scenarioList, [base, scenarios], () => (scenarios.length ? scenarios.map(scenarioItem) : h("p", { class: "muted" }, "No stub names a scenario.")));
    refresh(unmatchedList, [base, unanswered], () => unmatchedItems(unanswered, add));
    saveButton.hidden = !unsaved.canSave;
    refresh(unsavedNote, unsaved, () => unsaved.canSave && unsaved.changes > 0 && counted(unsaved.changes, "unsaved change"));
  }

  const actions = [
    h("button", { onclick: () => act("files", reset) }, "Reset"),
    saveButton,
    h("button", { class: "primary", onclick: () => add({ method: "GET", urlPath: "/example" }) }, "Add stub"),
  ];
  const page = h(
    "div",
    { class: "split reverse" },
    h("section", { class: "card flush" }, h("div", { class: "toolbar" }, tabs, h("span", { class: "grow" }), unsavedNote, search, actions), list),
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
