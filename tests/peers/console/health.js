// Hosts, certificates and failure rates are shown as they are.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { test } from "node:test";
import { ADMIN, open, passThrough, polled, serve, shoot, show, shows, upstream } from "./support.js";

const metrics = async (tom) => (await fetch(`${tom.admin}/metrics`)).text();
const hostLine = (page, host) => page.locator(".host", { hasText: host.url });

async function send(tom, times) {
  for (let count = 0; count < times; count++) await (await fetch(tom.url)).arrayBuffer();
}

/** A list of 100 numbers, each of which is asked for. */
async function withList(keys, answerItem) {
  const list = Array.from({ length: 100 }, (_, index) => index);
  const up = await upstream(({ url }) => (url === "/list" ? [200, list] : answerItem(Number(url.slice(1)))));
  return serve(`[mergers.m]
    route = '^/'
    adapters.list = { host = '${up.url}', path = '/list' }
    adapters.each = { host = '${up.url}', for_each = 'list', path = '/{item}', max_items = 100, ${keys} }
    ${ADMIN}`);
}

test("a host that has stopped is down until it is back, with no health check", async () => {
  const stopped = await upstream();
  const tom = await serve(passThrough(await upstream(), stopped));
  await send(tom, 4);
  await stopped.stop();
  await send(tom, 4);
  const page = await open(`${tom.admin}/#routes`);
  // The balancer would give it another try by now.
  await polled(page, "api/routes");
  await polled(page, "api/routes");
  assert.match(await hostLine(page, stopped).innerText(), /^down[^]*No connection could be made/);
  assert.ok((await metrics(tom)).includes(`tom_upstream_host_up{upstream="up",host="${stopped.url}"} 0`));
  await upstream(undefined, stopped.port);
  await shows(hostLine(page, stopped), /^up/);
});

test("a host that keeps failing is shown as ejected, and for how long", async () => {
  const failing = await upstream(() => [503]);
  const tom = await serve(`upstreams.up.eject = { failures = 1, for = '90s' }\n${passThrough(await upstream(), failing)}`);
  await send(tom, 4);
  const page = await open(`${tom.admin}/#routes`);
  await shows(hostLine(page, failing), /^ejected.*for \d+ s more/);
  await shoot(page, "ejected");
});

test("a 5xx that is passed through counts as its adapter's failure", async () => {
  const up = await upstream(() => [up.seen.length === 1 ? 503 : 200]);
  const tom = await serve(passThrough(up));
  await send(tom, 4);
  const page = await open(`${tom.admin}/#routes`);
  await shows(page.locator(".node"), "25% failed");
  assert.match(await metrics(tom), /tom_adapter_runs_total\{merger="all",adapter="up",outcome="failed"\} 1\n/);
});

test("a list's failure rate is that of its items", async () => {
  const tom = await withList("optional = true", (item) => [item % 50 === 0 ? 500 : 200]);
  await send(tom, 1);
  await shows((await open(`${tom.admin}/#routes`)).locator(".node"), "2.0% of items failed");
});

test("items that were never called for do not count as successes", async () => {
  const page = await show(await withList("concurrency = 1", (item) => [item === 3 ? 500 : 200]), "/");
  await shows(page.locator("[data-adapter=each]"), /1 of 4 failed.*no call was made for 96 items/s);
});

test("the answer of a failed item is kept, however late it comes in a long list", async () => {
  const tom = await withList("optional = true", (item) => (item === 97 ? [500, "out of tea"] : [200, "x".repeat(3000)]));
  const page = await show(tom, "/");
  await page.locator(".under", { hasText: "/97" }).getByText("Headers and bodies").click();
  await page.getByText("out of tea").waitFor();
  await shoot(page, "failed-item");
});

test("a connection that the upstream closed while it was idle is no failure", async () => {
  const used = new WeakSet();
  // As when its close crosses the request on the wire.
  const up = await upstream(({ socket }) => {
    if (used.has(socket)) return void socket.destroy();
    used.add(socket);
    return [200];
  });
  const tom = await serve(`server.threads = 1\n${passThrough(up)}`);
  await send(tom, 1);
  const page = await show(tom, "/");
  await shows(page.locator("[data-adapter=up]"), "sent again");
  assert.equal(await page.locator(".request .bad, .adapter .failed").count(), 0);
  assert.doesNotMatch(await metrics(tom), /kind="failover"/);
});

test("a failover says why the first host was given up", async () => {
  const stopped = await upstream();
  const tom = await serve(passThrough(stopped, await upstream()));
  await stopped.stop();
  await send(tom, 2);
  const { requests } = await (await fetch(`${tom.admin}/api/requests`)).json();
  let said = "";
  for (const { link } of requests) said += await (await open(`${tom.admin}/#requests/${link}`)).locator(".waterfall").innerText();
  assert.match(said, /could not be reached[^]*failover/);
});

test("a certificate that expires soon stands out", async () => {
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -subj /CN=shop -addext subjectAltName=DNS:shop.test";
  const files = { "both.pem": execSync(`openssl ${request} -days 6`, { stdio: "pipe" }) };
  const tom = await serve(`server.tls = { cert = 'both.pem', key = 'both.pem' }\n${passThrough(await upstream())}`, files);
  const page = await open(`${tom.admin}/#routes`);
  await shows(page.locator(".card", { hasText: "shop.test" }).locator(".warn"), "expires in 5 days");
  await shoot(page, "certificate");
});
