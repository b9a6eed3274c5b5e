// The shell: views, polling, sign-in and the theme.

import { ApiError, call, isSignedIn, isStandalone, signIn, signOut } from "./api.js";
import { badge, field, fill, h, messageOf } from "./dom.js";
import { pendingView } from "./pending.js";
import { requestsView } from "./requests.js";
import { routesView } from "./routes.js";
import { stubsView } from "./stubs.js";
import { tryView } from "./try.js";

/** @typedef {{ element: HTMLElement, update: (argument: string) => Promise<void> }} View */

const POLL_MS = 1000;
const PENDING_POLL_MS = 10_000;

/** @type {Record<string, [string, () => View]>} */
const makers = isStandalone
  ? { stubs: ["Stubs", stubsView] }
  : { requests: ["Requests", requestsView], routes: ["Routes", routesView], pending: ["Pending", pendingView], try: ["Try it", tryView], stubs: ["Stubs", stubsView] };

/** @type {Map<string, View>} */
const views = new Map();
const [main, nav, banner, themeButton, signOutButton] = ["main", "nav", "#banner", "#theme", "#sign-out"].map(
  (selector) => /** @type {HTMLElement} */ (document.querySelector(selector)),
);
const pendingCount = h("span");
let pendingCountedAt = -Infinity;
let isSigningIn = false;
let timer = 0;

async function show() {
  clearTimeout(timer);
  if (isSigningIn) return;
  const [wanted, ...rest] = location.hash.slice(1).split("/");
  const name = Object.hasOwn(makers, wanted) ? wanted : Object.keys(makers)[0];
  const view = views.get(name) ?? makers[name][1]();
  views.set(name, view);
  for (const link of nav.children) link.ariaCurrent = link.getAttribute("href") === `#${name}` ? "page" : null;
  if (main.firstChild !== view.element) fill(main, view.element);
  try {
    if (!document.hidden) await view.update(rest.join("/"));
    banner.hidden = true;
    signOutButton.hidden = !isSignedIn();
    if (!isStandalone && !document.hidden) countPending(name === "pending" ? POLL_MS : PENDING_POLL_MS);
  } catch (error) {
    if (error instanceof ApiError && error.status === 401) return askToSignIn();
    banner.textContent = messageOf(error);
    banner.hidden = false;
  }
  clearTimeout(timer);
  timer = setTimeout(show, POLL_MS);
}

/**
 * Calls that wait for a person show in every view. The store is asked for them, so not each second.
 * @param {number} everyMs
 */
async function countPending(everyMs) {
  if (performance.now() - pendingCountedAt < everyMs) return;
  pendingCountedAt = performance.now();
  // If the store is away, the view of pending calls says so.
  const { pending } = await call("pending").catch(() => ({ pending: [] }));
  fill(pendingCount, pending.length > 0 && [" ", badge(String(pending.length), "bad")]);
}

function askToSignIn() {
  if (isSigningIn) return;
  isSigningIn = true;
  banner.hidden = true;
  signOutButton.hidden = true;
  const secret = h("input", { type: "password", required: true, autocomplete: "off", pattern: "[ -~]+" });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    signIn(secret.value.trim());
    isSigningIn = false;
    show();
  };
  const wasRefused = isSignedIn();
  fill(
    main,
    h(
      "form",
      { class: "card sign-in", onsubmit },
      h("h1", {}, "Sign in"),
      field(isStandalone ? "user:password, as in --admin-api-basic-auth" : "The token from [admin] in the config", secret),
      wasRefused && h("p", { class: "error", role: "alert" }, "That was not accepted."),
      h("button", { class: "primary" }, "Continue"),
    ),
  );
  secret.focus();
}

/**
 * A double click, or an Enter that is held down, acts once, however fast the server answers the first.
 * @param {MouseEvent | KeyboardEvent} event
 */
function ignoreRepeat(event) {
  const target = /** @type {Element} */ (event.target);
  const isRepeat = event instanceof KeyboardEvent ? event.repeat && event.key === "Enter" && target.matches("button, input") : event.detail > 1 && target.closest("main button, dialog button");
  if (!isRepeat) return;
  event.preventDefault();
  event.stopPropagation();
}

/** @param {string} theme */
function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  themeButton.textContent = `Theme: ${theme}`;
  localStorage.setItem("theme", theme);
}

const THEMES = ["auto", "light", "dark"];
setTheme(localStorage.getItem("theme") ?? "auto");
themeButton.addEventListener("click", () => setTheme(THEMES[(THEMES.indexOf(localStorage.getItem("theme") ?? "") + 1) % 3]));
fill(nav, Object.entries(makers).map(([name, [label]]) => h("a", { href: `#${name}` }, label, name === "pending" && pendingCount)));
signOutButton.addEventListener("click", signOut);
addEventListener("click", ignoreRepeat, { capture: true });
addEventListener("keydown", ignoreRepeat, { capture: true });
addEventListener("hashchange", show);
document.addEventListener("visibilitychange", show);
show();
