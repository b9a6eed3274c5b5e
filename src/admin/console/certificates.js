// The listener's certificates, with their names and when they expire.

import { badge, h } from "./dom.js";

/** @typedef {{ source: string, names: string[], expires: string | null }} Certificate */

/** @param {Certificate[]} certificates */
export function certificateCards(certificates) {
  if (certificates.length === 0) return [];
  return [h("div", { class: "heading" }, h("h1", {}, "Certificates")), ...certificates.map(card)];
}

/** @param {Certificate} certificate */
function card({ source, names, expires }) {
  return h(
    "article",
    { class: "card upstream" },
    h("h2", {}, h("span", { class: "grow" }, source), expires && expiry(expires)),
    names.map((name) => h("div", { class: "host" }, h("span", { class: "mono grow" }, name))),
  );
}

/** @param {string} time */
function expiry(time) {
  const day = time.slice(0, "2000-01-01".length);
  return Date.parse(time) < Date.now() ? badge(`expired ${day}`, "bad") : badge(`expires ${day}`);
}
