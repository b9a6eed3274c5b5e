// An upstream, with the state of its hosts and its breaker.

import { badge, h } from "./dom.js";

/**
 * @typedef {{ url: string, state: keyof STATES, ejected_for_s?: number, in_flight: number }} Host
 * @typedef {{ name: string, stubs: boolean, breaker: string | null, hosts: Host[] }} Upstream
 */

const STATES = {
  up: { label: "up", tone: "good", why: "" },
  untried: { label: "not called yet", tone: "", why: "" },
  ejected: { label: "ejected", tone: "warn", why: "Its calls kept failing, so any other host that is up gets them" },
  unhealthy: { label: "down", tone: "bad", why: "It fails its health check" },
  unreachable: { label: "down", tone: "bad", why: "No connection could be made" },
};

/** @param {Upstream} upstream */
export function upstreamCard(upstream) {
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
    upstream.hosts.map(hostLine),
  );
}

/** @param {Host} host */
function hostLine(host) {
  const { label, tone, why } = STATES[host.state];
  return h(
    "div",
    { class: "host" },
    badge(label, tone),
    h("span", { class: "mono grow" }, host.url),
    host.in_flight > 0 && h("span", { class: "muted" }, `${host.in_flight} in flight`),
    why && h("p", { class: "note" }, why, host.ejected_for_s !== undefined && ` for ${host.ejected_for_s} s more`, "."),
  );
}
