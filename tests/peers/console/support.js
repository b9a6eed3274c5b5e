// Gateways, upstreams and pages for the console's tests, which are run as `node SCRIPT PATH_OF_TOM`.
// With SCREENSHOTS=DIR they save pictures. With FROM_SOURCE=1 the page's files are read from src, so no build is needed.

import assert from "node:assert/strict";
import { execSync, spawn } from "node:child_process";
import { createHmac } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { after, afterEach } from "node:test";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

export const SECRET = "0123456789abcdef0123456789abcdef";
export const ADMIN = "[admin]\nlisten = '127.0.0.1:0'\ninspect = true\n";

const binary = resolve(process.argv[2]);
const sources = fileURLToPath(new URL("../../../src/admin/console", import.meta.url));
const executablePath = process.env.CHROMIUM ?? execSync("command -v chromium").toString().trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
const cleanups = [];

afterEach(async () => {
  const failures = [];
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup().catch((error) => failures.push(error));
  if (failures.length > 0) throw failures[0];
});
after(() => browser.close());

/** Runs `tom` in a new folder with these files. */
export async function start(flags, files = {}) {
  const folder = mkdtempSync(join(tmpdir(), "tom-console-"));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  const child = spawn(binary, flags.split(" "), { cwd: folder, stdio: ["ignore", "ignore", "pipe"] });
  const exited = once(child, "exit");
  async function stop() {
    child.kill("SIGKILL");
    await exited;
    rmSync(folder, { recursive: true, force: true });
  }
  cleanups.push(stop);
  let said = "";
  child.stderr.on("data", (chunk) => (said += chunk));
  const urlAfter = (start) => said.match(new RegExp(`^${start}listening on (https?://[\\d.:]+)[;\\n]`, "m"))?.[1];
  await eventually("tom listens", () => {
    assert.equal(child.exitCode, null, said);
    return urlAfter("(?!admin).*");
  });
  return { url: urlAfter("(?!admin).*"), admin: urlAfter("admin "), stop, folder, read: (name) => readFileSync(join(folder, name), "utf8") };
}

export function serve(config, files = {}) {
  return start("serve --listen 127.0.0.1:0", { "gateway.toml": config, ...files });
}

/** `answer` is given each request, and gives a status and the JSON to send. */
export async function upstream(answer = () => [200, {}], port = 0) {
  const seen = [];
  const server = createServer(async (request, response) => {
    await once(request.resume(), "end");
    seen.push(`${request.method} ${request.url}`);
    const [status, body] = (await answer(request)) ?? [];
    if (status) response.writeHead(status, { "Content-Type": "application/json" }).end(JSON.stringify(body ?? {}));
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  async function stop() {
    server.close();
    server.closeAllConnections();
  }
  cleanups.push(stop);
  return { url: `http://127.0.0.1:${server.address().port}`, port: server.address().port, seen, stop };
}

/** A page at `url`. An error in its scripts fails the test. */
export async function open(url, width = 1280) {
  const page = await browser.newPage({ viewport: { width, height: 720 } });
  const errors = [];
  page.on("pageerror", (error) => errors.push(error.message));
  cleanups.push(async () => {
    await page.close();
    assert.deepEqual(errors, []);
  });
  if (process.env.FROM_SOURCE) {
    await page.route(/\/([\w-]+\.(js|css))?$/, (route) => route.fulfill({ path: join(sources, route.request().url().split("/").pop() || "index.html") }));
  }
  await page.goto(url);
  return page;
}

/** Sends a request to the gateway, and gives a page that shows it. */
export async function show(tom, path, options = {}) {
  const response = await fetch(tom.url + path, options);
  await response.arrayBuffer();
  const page = await open(`${tom.admin}/#requests/${response.headers.get("x-request-id")}`);
  await page.locator(".request").waitFor();
  return page;
}

/** Waits until an element's text matches, though it may be folded away. */
export async function shows(locator, pattern) {
  await locator.filter({ hasText: pattern }).first().waitFor({ state: "attached" }).catch(async () => assert.fail(`${pattern} is not in ${await locator.allTextContents()}`));
}

export async function eventually(what, holds) {
  const began = Date.now();
  while (!(await holds())) {
    assert.ok(Date.now() - began < 30_000, `never happened: ${what}`);
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}

/** Waits until the page has asked for this once more, and so has drawn the answer before it. */
export async function polled(page, path) {
  for (let round = 0; round < 2; round++) await page.waitForResponse((response) => response.url().includes(path));
}

/** A promise, and the function that resolves it. */
export function gate() {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  return { released, release };
}

export function token(claims = {}) {
  const signed = [{ alg: "HS256" }, { exp: 4e9, ...claims }].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  return `${signed}.${createHmac("sha256", SECRET).update(signed).digest("base64url")}`;
}

/** A config that passes every request to these hosts. */
export function passThrough(...hosts) {
  return `upstreams.up.host = ${JSON.stringify(hosts.map((host) => host.url))}\nmergers.all = { route = '^/', kind = 'only', adapters.up.upstream = 'up' }\n${ADMIN}`;
}

export async function shoot(page, name) {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
}
