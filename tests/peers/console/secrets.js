// No credential is shown, whatever it is called.

import assert from "node:assert/strict";
import { test } from "node:test";
import { ADMIN, open, passThrough, serve, show, shows, token, upstream } from "./support.js";

const JWT = token({ sub: "ada" });
const SIGNATURE = JWT.split(".")[2];

async function composed(answer) {
  const up = await upstream(answer);
  return serve(`mergers.m = { route = '^/', methods = ['GET', 'POST'], adapters.a.host = '${up.url}' }\n${ADMIN}`);
}

test("a token is masked in the path and in headers of any name", async () => {
  const tom = await serve(passThrough(await upstream()));
  const headers = { "Cf-Access-Jwt-Assertion": JWT, "Sec-WebSocket-Protocol": `chat, ${JWT}`, "X-Original-Uri": `/a?t=${JWT}`, "X-Any": JWT };
  const page = await show(tom, `/reset/${JWT}`, { headers });
  await shows(page.locator(".request h2"), "/reset/[redacted]");
  await shows(page.locator(".headers"), "chat, [redacted]");
  assert.ok(!(await page.content()).includes(SIGNATURE));
});

test("a password in a multipart body is masked", async () => {
  const body = new FormData();
  body.set("name", "lovelace");
  body.set("password", "hunter2");
  const page = await show(await composed(), "/login", { method: "POST", body });
  await shows(page.locator(".pane"), "lovelace");
  assert.doesNotMatch(await page.content(), /hunter2/);
});

test("fields are masked by their names, but a cursor is not", async () => {
  const answer = { pageAccessToken: "hunter2", private_key: "hunter2", pass: "hunter2", nextPageToken: "page-two" };
  const page = await show(await composed(() => [200, answer]), "/");
  await shows(page.locator(".pane"), "page-two");
  assert.doesNotMatch(await page.content(), /hunter2/);
});

test("a credential that no stub matches is masked in the stub's answer and among the unmatched", async () => {
  const stub = { request: { urlPath: "/a", headers: { Authorization: { equalTo: "none" }, "X-Api-Key": { equalTo: "none" } } } };
  const config = `upstreams.up.stubs = 'stubs'
    [mergers.m]
    route = '^/'
    adapters.a = { upstream = 'up', path = '/a?token=hunter2', headers = { Authorization = 'Bearer hunter2', X-Api-Key = 'hunter2' } }
    ${ADMIN}`;
  const tom = await serve(config, { "stubs/mappings/a.json": JSON.stringify(stub) });
  const request = await show(tom, "/");
  await shows(request.locator(".pane"), "Authorization does not match");
  assert.doesNotMatch(await request.content(), /hunter2/);
  const stubs = await open(`${tom.admin}/#stubs`);
  await shows(stubs.locator(".difference"), "got [redacted]");
  assert.doesNotMatch(await stubs.content(), /hunter2/);
});
