// A link opens its own request, or says that it is no longer kept.

import assert from "node:assert/strict";
import { test } from "node:test";
import { gate, open, passThrough, polled, serve, shows, upstream } from "./support.js";

const send = async (tom, path, id) => (await fetch(tom.url + path, { headers: { "X-Request-Id": id } })).arrayBuffer();
const title = (page) => page.locator(".request h2");

/** Sends a request, and gives what the console offers as the link to it, from its `#` on. */
async function linkTo(tom, path, id) {
  await send(tom, path, id);
  const page = await open(tom.admin);
  await shows(title(page), path);
  return page.getByRole("link", { name: "Link to this request" }).getAttribute("href");
}

test("a link keeps to its request when the id is used again", async () => {
  const tom = await serve(passThrough(await upstream()));
  const link = await linkTo(tom, "/first", "same");
  await send(tom, "/second", "same");
  await shows(title(await open(`${tom.admin}/${link}`)), "/first");
});

test("an id that is a number is not taken for a serial number", async () => {
  const tom = await serve(passThrough(await upstream()));
  await send(tom, "/other", "other");
  const link = await linkTo(tom, "/wanted", "1");
  for (const hash of [link, "#requests/1"]) await shows(title(await open(`${tom.admin}/${hash}`)), "/wanted");
});

test("an id that several requests have gives a choice", async () => {
  const tom = await serve(passThrough(await upstream()));
  await send(tom, "/first", "same");
  await send(tom, "/second", "same");
  const page = await open(`${tom.admin}/#requests/same`);
  await page.getByText("2 requests have this id").waitFor();
  await page.locator(".detail a", { hasText: "/first" }).click();
  await shows(title(page), "/first");
});

test("a request that is still running opens when it ends", async () => {
  const { released, release } = gate();
  const tom = await serve(`server.timeout = '60s'\n${passThrough(await upstream(({ url }) => (url === "/slow" ? released : [200])))}`);
  await send(tom, "/other", "other");
  const sent = send(tom, "/slow", "running");
  const page = await open(`${tom.admin}/#requests/running`);
  await page.getByText("If it is still running").waitFor();
  release([200]);
  await sent;
  await shows(title(page), "/slow");
});

test("after a restart a link says that its request is no longer kept", async () => {
  const config = passThrough(await upstream());
  const link = await linkTo(await serve(config), "/before", "same");
  const restarted = await serve(config);
  await send(restarted, "/after", "same");
  await (await open(`${restarted.admin}/${link}`)).getByText("This request is no longer kept").waitFor();
});

test("a request that is being read stays open, and the address is its link", async () => {
  const tom = await serve(passThrough(await upstream()));
  const link = await linkTo(tom, "/read", "read");
  const page = await open(tom.admin);
  await page.getByText("Request headers").click();
  await send(tom, "/newer", "newer");
  await polled(page, "api/requests?");
  assert.match(await title(page).innerText(), /\/read/);
  assert.equal(new URL(page.url()).hash, link);
});
