// Uses the console in headless Chromium. With SCREENSHOTS=DIR it also saves a picture of each view.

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

const shoot = (name) => process.env.SCREENSHOTS && page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png` });
const view = (name) => page.getByRole("navigation").getByRole("link", { name }).click();
const barOf = (adapter) => page.locator(`[data-adapter=${adapter}] .bar`);

/** Sends a request as written, and waits until the page shows it. */
async function send(path, headers = {}) {
  const response = await new Promise((resolve) => get(gateway, { path, headers, agent: false }, resolve));
  response.resume();
  await page.locator(".story", { hasText: response.headers["x-request-id"] }).waitFor();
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
assert.ok(parseFloat(await page.locator("[data-adapter=user] .time").innerText()) >= 530);
assert.match(await barOf("user").getAttribute("class"), /critical/);
await view("Stubs");
await delay.click();
await delay.and(page.locator("[aria-pressed=false]")).waitFor();

// Markup from a client is text, and credentials are not shown. A path cannot hold `<` unescaped.
await view("Requests");
const markup = "<script>alert(1)</script><img src=x onerror=alert(2)>";
await send(`/${encodeURI(markup)}`, { "X-Markup": markup, Authorization: "Bearer hunter2" });
await page.getByText("Request headers").click();
assert.ok((await page.locator(".story h2").innerText()).includes(markup));
assert.ok((await page.locator(".story .pairs").innerText()).includes(markup));
assert.equal(await page.locator("main script, main img").count(), 0);
assert.doesNotMatch(await page.content(), /hunter2/);

// Filters, and the keyboard.
for (const path of ["/price/tea", "/profile/2", "/feed/1", "/profile/3", "/cart/1"]) await send(path);
await shoot("requests");
await page.getByLabel("Status").selectOption("5xx");
await page.locator(".story", { hasText: "/profile/2" }).waitFor();
await page.getByLabel("Status").selectOption("");
await page.locator(".requests a", { hasText: "/cart/1" }).focus();
await page.keyboard.press("ArrowDown");
await page.locator(".story", { hasText: "/profile/3" }).waitFor();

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
