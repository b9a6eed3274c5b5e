// Rules, undos, replays and callers.

import assert from "node:assert/strict";
import { test } from "node:test";
import { ADMIN, SECRET, serve, shoot, show, shows, token, upstream } from "./support.js";

const POST = { method: "POST" };

/** A merger with these keys. Each adapter calls its own name, unless its keys say otherwise. */
async function merger(answer, keys, adapters) {
  const up = await upstream(answer);
  const tables = Object.entries(adapters).map(([name, own]) => `[mergers.m.adapters.${name}]\nhost = '${up.url}'\n${own.startsWith("path") ? "" : `path = '/${name}'\n`}${own}\n`);
  return serve(`auth.users = { kind = 'jwt', secret = '${SECRET}' }\n${ADMIN}[mergers.m]\nroute = '^/'\nmethods = ['GET', 'POST']\n${keys}\n${tables.join("")}`);
}

const RULE = "require = { that = '.owner.ok', needs = 'owner' }";
const PAY_FAILS = ({ url }) => [url === "/pay" ? 402 : url === "/back" ? 403 : 200];

test("a rule whose need was skipped says so", async () => {
  const page = await show(await merger(undefined, RULE, { owner: "method = 'GET'\nwhen = '$request.query.full'" }), "/");
  await shows(page.locator(".rule"), /refused.*the rule needs `owner`, which was skipped/s);
  await shoot(page, "rule");
});

test("each adapter that was skipped says why", async () => {
  const adapters = { owner: "method = 'GET'", extra: "method = 'GET'\nwhen = '$request.query.full'", later: "method = 'GET'\nneeds = 'extra'" };
  const page = await show(await merger(() => [200, { ok: true }], RULE, adapters), "/");
  await shows(page.locator("[data-adapter=extra]"), "Its `when` was false.");
  await shows(page.locator("[data-adapter=later]"), "An adapter that it needs was skipped");
});

test("a rule whose need failed is shown as not decided", async () => {
  const page = await show(await merger(() => [500], RULE, { owner: "method = 'GET'" }), "/");
  await shows(page.locator(".rule"), /not decided.*the upstream answered 500/s);
});

test("an undo that fails says why, and leads to the pending call and back", async () => {
  const page = await show(await merger(PAY_FAILS, "", { hold: "undo = { method = 'POST', path = '/back' }", pay: "needs = 'hold'" }), "/", POST);
  await shows(page.locator("[data-adapter=hold]"), /undo failed.*undo POST \S+\/back: the upstream answered 403/s);
  await shows(page.getByRole("navigation"), /Pending 1/);
  await shoot(page, "undo-failed");
  await page.locator("[data-adapter=hold]").getByRole("link", { name: "Pending" }).click();
  await page.locator("[data-pending=hold]").waitFor();
  await shoot(page, "pending");
  await page.locator("[data-pending=hold] a").click();
  await page.locator("[data-adapter=hold]").waitFor();
});

test("an undo that could not be sent says why", async () => {
  const page = await show(await merger(() => [500], "", { hold: "undo = { method = 'DELETE', path = '/hold/{hold.id}' }" }), "/", POST);
  await shows(page.locator("[data-adapter=hold]"), /undo failed.*it reads the call's answer, and none came/s);
});

test("of a hundred undos all are counted, and the one that failed is listed", async () => {
  // They go from the last item to the first, so this one is late.
  const list = Array.from({ length: 100 }, (_, index) => index);
  const answer = ({ method, url }) => (url === "/list" ? [200, list] : [url === "/pay" || `${method} ${url}` === "DELETE /5" ? 403 : 200]);
  const hold = "path = '/{item}'\nfor_each = 'list'\nmax_items = 100\nundo = { method = 'DELETE', path = '/{item}' }";
  const tom = await merger(answer, "timeout = '60s'", { list: "method = 'GET'", hold, pay: "needs = 'hold'" });
  const page = await show(tom, "/", POST);
  const shown = await page.locator("[data-adapter=hold]").innerText();
  assert.match(shown, /1 of 100 undos failed/);
  assert.match(shown, /64 undos that went well[^]*Not listed: 36 more calls, 35 more undos/);
  assert.match(shown, /item 5\s+undo\s+403/);
  assert.match(await (await fetch(`${tom.admin}/metrics`)).text(), /adapter="hold",kind="undo"\} 100\n/);
  await shoot(page, "undos");
});

test("a replay leads to the request whose reply it got", async () => {
  const tom = await merger(undefined, "idempotency = true", { pay: "" });
  await fetch(tom.url, { ...POST, headers: { "Idempotency-Key": "k", "X-Request-Id": "original" } });
  const page = await show(tom, "/", { ...POST, headers: { "Idempotency-Key": "k" } });
  await shows(page.locator(".requests li"), "replay");
  await shoot(page, "replay");
  await page.locator(".notice").getByRole("link", { name: "original" }).click();
  await page.locator("[data-adapter=pay]").waitFor();
});

test("a request shows its caller, and can be found by them", async () => {
  const tom = await merger(undefined, "auth = 'users'", { a: "" });
  await fetch(tom.url, { headers: { Authorization: `Bearer ${token({ sub: "grace" })}` } });
  const page = await show(tom, "/", { headers: { Authorization: `Bearer ${token({ sub: "ada" })}` } });
  await shows(page.locator(".caller"), "Caller ada, known to auth.users");
  await page.getByLabel("Search").fill("grace");
  await page.locator(".requests li", { hasText: "ada" }).waitFor({ state: "detached" });
  await shows(page.locator(".requests li"), "grace");
});

test("a caller who lacks a role is shown with their claims", async () => {
  const tom = await merger(undefined, "auth = 'users'\nroles = ['admin']", { a: "" });
  const page = await show(tom, "/", { headers: { Authorization: `Bearer ${token({ sub: "ada", roles: ["guest"] })}` } });
  await page.locator(".caller summary").click();
  await shows(page.locator(".caller"), /Caller ada.*guest/s);
  await shoot(page, "caller");
});
