// Try it.

import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually, gate, open, passThrough, serve, shows, start, upstream } from "./support.js";

const sendButton = (page) => page.getByRole("button", { name: "Send" });

async function tryIt(tom) {
  const page = await open(`${tom.admin}/#try`);
  await page.locator("datalist option").first().waitFor({ state: "attached" });
  return page;
}

async function send(page, path) {
  await page.getByLabel("Path").fill(path);
  await page.keyboard.press("Enter");
}

test("the first request that the demo offers gets 200", async () => {
  const page = await tryIt(await start("demo --listen 127.0.0.1:0"));
  await sendButton(page).click();
  assert.equal(await page.locator(".reply h2 .badge").innerText(), "200");
});

test("a route is offered with a method that it takes", async () => {
  const page = await open(`${(await start("demo --listen 127.0.0.1:0")).admin}/#routes`);
  await page.locator("[data-merger=checkout]").getByRole("link", { name: "Try it" }).click();
  await eventually("the path is there", async () => (await page.getByLabel("Path").inputValue()) === "/checkout");
  assert.equal(await page.getByLabel("Method").inputValue(), "POST");
  await page.getByLabel("Path").fill("/cart/1");
  assert.equal(await page.getByLabel("Method").inputValue(), "GET");
});

test("a double click sends once, even if the reply comes between the clicks", async () => {
  const up = await upstream(({ url }) => [200, url]);
  const page = await tryIt(await serve(passThrough(up)));
  await sendButton(page).click();
  await page.locator(".reply").waitFor();
  await page.mouse.down({ clickCount: 2 });
  await page.mouse.up({ clickCount: 2 });
  await send(page, "/last");
  await shows(page.locator(".reply"), "/last");
  assert.deepEqual(up.seen, ["GET /", "GET /last"]);
});

test("a request that awaits its reply is not sent again", async () => {
  const { released, release } = gate();
  const up = await upstream(() => released);
  const page = await tryIt(await serve(passThrough(up)));
  await send(page, "/once");
  await page.keyboard.press("Enter");
  release([200]);
  await page.locator(".reply").waitFor();
  assert.deepEqual(up.seen, ["GET /once"]);
});

test("a late reply does not replace a newer one", async () => {
  const { released, release } = gate();
  const page = await tryIt(await serve(passThrough(await upstream(({ url }) => (url === "/slow" ? released : [200, "newer"])))));
  await send(page, "/slow");
  await send(page, "/fast");
  await shows(page.locator(".reply"), "newer");
  const late = page.waitForEvent("requestfinished", (request) => request.url().endsWith("api/try"));
  release([200, "older"]);
  await late;
  await page.evaluate(() => new Promise((resolve) => setTimeout(resolve, 100)));
  assert.match(await page.locator(".reply").innerText(), /newer/);
});
