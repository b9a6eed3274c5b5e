// Pages, polls and nested routes.

import assert from "node:assert/strict";
import { test } from "node:test";
import { ADMIN, open, serve, shoot, show, shows, upstream } from "./support.js";

function withAdapter(up, keys) {
  return serve(`mergers.m = { route = '^/', adapters.a = { host = '${up.url}', path = '/a', ${keys} } }\n${ADMIN}`);
}

test("each page of a list has its row, and the one that failed stands out", async () => {
  const up = await upstream(({ url }) => (url.endsWith("page=3") ? [500] : [200, { data: [url] }]));
  const page = await show(await withAdapter(up, "paginate = { items = 'data', page = 'page' }"), "/");
  assert.match(await page.locator("[data-adapter=a]").innerText(), /3 pages[^]*page 1\s+200[^]*page 2\s+200[^]*page 3\s+500/);
  await shoot(page, "pages");
});

test("each round of a poll has its row", async () => {
  const up = await upstream(() => [200, { done: up.seen.length === 3 }]);
  const page = await show(await withAdapter(up, "poll = { until = '.done', every = '50ms' }"), "/");
  assert.match(await page.locator("[data-adapter=a]").innerText(), /3 polls[^]*poll 1\s+200[^]*poll 2\s+200[^]*poll 3\s+200/);
  await shoot(page, "polls");
});

test("a poll that runs out of time is told from an upstream that is silent", async () => {
  const page = await show(await withAdapter(await upstream(), "timeout = '3s', poll = { until = '.done' }"), "/");
  await shows(page.locator("[data-adapter=a]"), "the polling ended before `until` held");
});

async function withRoute() {
  const up = await upstream(({ url }) => [url === "/stock/2" ? 500 : 200, url === "/cart" ? [1, 2] : {}]);
  return serve(`mergers.part = { endpoint = 'GET /part/{id}', internal = true, adapters.stock = { host = '${up.url}', path = '/stock/{id}' } }
    [mergers.cart]
    endpoint = 'GET /cart'
    adapters.cart.host = '${up.url}'
    adapters.parts = { kind = 'route', for_each = 'cart', path = '/part/{item}', optional = true }
    ${ADMIN}`);
}

test("a nested route that failed is unfolded under its adapter, on the same axis", async () => {
  const page = await show(await withRoute(), "/cart");
  const failed = page.locator("[data-adapter=parts] .nested", { hasText: "GET /part/2" });
  await shoot(page, "nested");
  assert.match(await failed.locator("[data-adapter=stock]").innerText(), /500[^]*\/stock\/2/);
  const [outer, inner] = await Promise.all(["cart", "stock"].map((name) => page.locator(`[data-adapter=${name}] .bar:visible`).boundingBox()));
  assert.ok(inner.x >= outer.x + outer.width - 3, "it begins when the cart has come");
});

test("an internal route is marked, and is not offered to be tried", async () => {
  const page = await open(`${(await withRoute()).admin}/#routes`);
  await shows(page.locator("[data-merger=part] h2"), "internal");
  assert.equal(await page.locator("[data-merger=part]").getByRole("link").count(), 0);
});
