// The listener's certificates, with their names and when they expire.

import { badge, counted, h } from "./dom.js";

/** @typedef {{ source: string, names: string[], expires: string | null }} Certificate */

const DAY_MS = 86_400_000;
const WARN_WITHIN_DAYS = 14;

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
  const days = Math.floor((Date.parse(time) - Date.now()) / DAY_MS);
  if (days < 0) return badge(`expired ${day}`, "bad");
  if (days >= WARN_WITHIN_DAYS) return badge(`expires ${day}`);
  return badge(days === 0 ? "expires within a day" : `expires in ${counted(days, "day")}`, "warn");
}
