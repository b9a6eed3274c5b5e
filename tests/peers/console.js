// Uses the console in headless Chromium. With SCREENSHOTS=DIR it also saves a picture of each view.

/* global document */
import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { get } from "node:http";
import { chromium } from "playwright-core";

const [gateway, admin, standalone, guarded] = process.argv.slice(2);
const executablePath = process.env.CHROMIUM ?? execSync("command -v chromium").toString().trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
const page = await browser.newPage({ viewport: { width: 1280, height: 720 } });
const problems = [];
page.on("pageerror", (error) => problems.push(error.message));
page.on("request", (request) => request.url().startsWith("http://127.0.0.1:") || problems.push(request.url()));
page.on("dialog", (dialog) => (dialog.type() === "confirm" ? dialog.accept() : problems.push(dialog.message())));

const shoot = (name, fullPage = false) => process.env.SCREENSHOTS && page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, fullPage });
const view = (name) => page.getByRole("navigation").getByRole("link", { name }).click();
const barOf = (adapter) => page.locator(`[data-adapter=${adapter}] .bar`);

/** Sends a request as written, and waits until the page shows it. */
async function send(path, headers = {}) {
  const response = await new Promise((resolve) => get(gateway, { path, headers, agent: false }, resolve));
  response.resume();
  await page.locator(".request", { hasText: response.headers["x-request-id"] }).waitFor();
}

await page.goto(admin);
await page.getByText("No requests yet").waitFor();

// One bar for each adapter, and the retry and the cause of the failure.
await send("/profile/1");
for (const adapter of ["user", "orders", "suggestions", "reviews"]) assert.equal(await barOf(adapter).count(), 1);
assert.match(await page.locator("[data-adapter=reviews]").innerText(), /retry[^]*the upstream answered 503/);
const before = (await barOf("user").boundingBox()).width;

// A delay added in the page lengthens that bar.
await view("Stubs");
const delay = page.locator('[data-stub="User 1"]').getByRole("button", { name: "+500 ms" });
await delay.click();
await delay.and(page.locator("[aria-pressed=true]")).waitFor();
await view("Requests");
await send("/profile/1");
assert.ok((await barOf("user").boundingBox()).width > before);
assert.ok(parseFloat(await page.locator("[data-adapter=user] .time").first().innerText()) >= 530);
assert.match(await barOf("user").getAttribute("class"), /critical/);
await view("Stubs");
await delay.click();
await delay.and(page.locator("[aria-pressed=false]")).waitFor();

// Markup from a client is text, and credentials are not shown. A path cannot hold `<` unescaped.
await view("Requests");
const markup = "<script>alert(1)</script><img src=x onerror=alert(2)>";
await send(`/${encodeURI(markup)}`, { "X-Markup": markup, Authorization: "Bearer hunter2" });
await page.getByText("Request headers").click();
assert.ok((await page.locator(".request h2").innerText()).includes(markup));
assert.ok((await page.locator(".request .headers .pairs").innerText()).includes(markup));
assert.equal(await page.locator("main script, main img").count(), 0);
assert.doesNotMatch(await page.content(), /hunter2/);

// Filters, and the keyboard.
await view("Requests");
for (const path of ["/price/tea", "/profile/2", "/feed/1", "/profile/3", "/cart/1"]) await send(path);
await shoot("requests");
await page.getByRole("combobox", { name: "Status" }).selectOption("5xx");
await page.locator(".request", { hasText: "/profile/2" }).waitFor();
await page.getByRole("combobox", { name: "Status" }).selectOption("");
await page.locator(".requests a", { hasText: "/cart/1" }).focus();
await page.keyboard.press("ArrowDown");
await page.locator(".request", { hasText: "/profile/3" }).waitFor();

// Search, and a link that opens one request.
await page.keyboard.press("/");
await page.keyboard.type("feed 200");
await page.waitForFunction(() => document.querySelectorAll(".requests li").length === 1);
await page.locator(".requests a").click();
await page.locator(".request", { hasText: "merger, streaming" }).waitFor();
assert.ok(parseFloat(await page.locator(".requests .time").innerText()) > 0.9);
await page.goto(new URL(await page.getByRole("link", { name: "Link to this request" }).getAttribute("href"), admin).href);
await page.reload();
await page.locator(".request", { hasText: "/feed/1" }).waitFor();

// Bodies before and after shaping, with secrets masked.
await view("Requests");
await send("/cart/1");
await page.locator("[data-adapter=user] summary").focus();
await page.keyboard.press("Enter");
const [, received, shaped] = await page.locator("[data-adapter=user] .pane").allInnerTexts();
assert.match(received, /"password_hash": "\[redacted\]"/);
assert.doesNotMatch(shaped, /password_hash/);
assert.match(await page.locator("[data-adapter=products]").innerText(), /4 items[^]*item 0\s+200/);
await shoot("bodies");

// Rules, batches and undos.
await view("Requests");
const token = await (await fetch(`${gateway}/login`, { method: "POST", body: new URLSearchParams({ name: "ada", password: "tea" }) })).text();
const login = { Authorization: `Bearer ${token}` };
await send("/orders/1001", login);
assert.match(await page.locator(".waterfall").innerText(), /batch[^]*rule\s+passed/);
await send("/orders/2002", login);
assert.match(await page.locator(".rule").innerText(), /refused[^]*order\.customer/);
await fetch(`${gateway}/checkout`, { method: "POST", headers: { ...login, "Content-Type": "application/json" }, body: '{"card": "0000"}' });
await page.locator("[data-adapter=order]", { hasText: /undone[^]*DELETE/ }).waitFor();
await shoot("undo");

// A list whose calls fail is not shown as a success.
const broken = { priority: 1, request: { urlPath: "/products/pot" }, response: { status: 500 } };
const added = await (await fetch(`${admin}/stubs/catalog/__admin/mappings`, { method: "POST", body: JSON.stringify(broken) })).json();
await send("/cart/1");
assert.match(await page.locator("[data-adapter=products]").innerText(), /1 of 4 failed[^]*item 1\s+500[^]*item 1: the upstream answered 500/);
await fetch(`${admin}/stubs/catalog/__admin/mappings/${added.id}`, { method: "DELETE" });

// At a phone's width nothing is cut off, and no label of the axis runs into the next.
await page.setViewportSize({ width: 360, height: 740 });
await send(`/profile/${"1".repeat(80)}`);
await send("/cart/1");
const ticks = await page.locator(".tick:visible").evaluateAll((all) => all.map((tick) => tick.getBoundingClientRect().toJSON()));
assert.ok(ticks.length > 1 && ticks.slice(1).every((tick, index) => tick.left >= ticks[index].right));
const isCutOff = () => [document.documentElement, ...document.querySelectorAll(".path")].some((one) => one.scrollWidth > one.clientWidth);
assert.equal(await page.evaluate(isCutOff), false);
await shoot("phone", true);
for (const name of ["Routes", "Try it", "Stubs"]) {
  await view(name);
  await page.waitForLoadState("networkidle");
  await page.locator("main .card").first().waitFor();
  assert.equal(await page.evaluate(isCutOff), false, name);
}
await page.setViewportSize({ width: 1280, height: 720 });

await view("Routes");
await page.locator(".node", { hasText: "shipping" }).waitFor();
await shoot("routes");

await page.emulateMedia({ colorScheme: "dark" });
await view("Try it");
await page.locator("datalist option").first().waitFor({ state: "attached" });
await page.getByLabel("Path").fill("/profile/1");
await page.keyboard.press("Enter");
await page.locator(".reply", { hasText: '"name": "Ada"' }).waitFor();
assert.equal(await barOf("orders").count(), 1);
await shoot("try");

// The stub server's own page: an unmatched request becomes a stub, which is then disabled and deleted.
const status = async () => (await fetch(`${standalone}/wanted`)).status;
const scenario = { name: "Door", scenarioName: "door", requiredScenarioState: "open", request: { urlPath: "/wanted" }, response: { status: 418 } };
await fetch(`${standalone}/__admin/mappings`, { method: "POST", body: JSON.stringify(scenario) });
assert.equal(await status(), 404);
await page.goto(`${standalone}/__admin/ui`);
await page.getByText("wants open").waitFor();
await shoot("stubs");
await page.getByRole("button", { name: "Make a stub" }).click();
const editor = page.getByRole("dialog").getByRole("textbox");
const draft = await editor.inputValue();
await editor.fill(draft.replace('"status"', '"staus"'));
await page.getByRole("button", { name: "Save", exact: true }).click();
await page.getByText("did you mean `status`?").waitFor();
await editor.fill(draft);
await page.getByRole("button", { name: "Save", exact: true }).click();
const made = page.locator(".stubs li", { hasText: "GET /wanted" });
await made.waitFor();
assert.equal(await status(), 200);
await made.getByRole("button", { name: "Disable" }).click();
await page.locator(".stubs .disabled").waitFor();
assert.equal(await status(), 404);
await page.getByRole("combobox").selectOption("open");
await page.getByText("door is now open").waitFor();
assert.equal(await status(), 418);
await made.getByRole("button", { name: "Delete" }).click();
await made.waitFor({ state: "detached" });

await page.goto(guarded);
await page.getByLabel("The token").fill("sesame");
await page.keyboard.press("Enter");
await page.getByText("No requests yet").waitFor();

await browser.close();
assert.deepEqual(problems, []);
