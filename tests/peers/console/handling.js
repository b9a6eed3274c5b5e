// A phone, the keyboard, and signing out.

/* global document */
import assert from "node:assert/strict";
import { test } from "node:test";
import { open, passThrough, polled, serve, shoot, start, upstream } from "./support.js";

/** Runs in the page. Gives the text of the parts of each card's heading that lie on another, or outside the card. */
function overlaps() {
  const found = [];
  for (const card of document.querySelectorAll("main .card")) {
    const boxes = [];
    const texts = document.createTreeWalker(card, 4);
    while (texts.nextNode()) {
      if (texts.currentNode.parentElement.closest(".scroll")) continue;
      const range = document.createRange();
      range.selectNode(texts.currentNode);
      for (const box of range.getClientRects()) boxes.push({ box, text: texts.currentNode.data });
    }
    for (const [index, { box, text }] of boxes.entries()) {
      const crosses = ({ box: other }) => Math.min(box.right, other.right) - Math.max(box.left, other.left) > 1 && Math.min(box.bottom, other.bottom) - Math.max(box.top, other.top) > 1;
      if (box.right > card.getBoundingClientRect().right || boxes.slice(0, index).some(crosses)) found.push(text);
    }
  }
  return found;
}

test("nothing overlaps among the routes at 360 px", async () => {
  const demo = await start("demo --listen 127.0.0.1:0");
  await fetch(`${demo.url}/profile/1`);
  const page = await open(`${demo.admin}/#routes`, 360);
  await page.locator(".node:visible").first().waitFor();
  await shoot(page, "phone-routes");
  assert.deepEqual(await page.evaluate(overlaps), []);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
});

test("a graph keeps its scroll while its figures change", async () => {
  const demo = await start("demo --listen 127.0.0.1:0");
  const page = await open(`${demo.admin}/#routes`, 360);
  const graph = page.locator("[data-merger=cart] .scroll");
  await graph.evaluate((element) => (element.scrollLeft = 150));
  await fetch(`${demo.url}/cart/1`);
  await graph.getByText("p50").first().waitFor();
  assert.equal(await graph.evaluate((element) => element.scrollLeft), 150);
});

test("the list of requests is one stop for the Tab key", async () => {
  const tom = await serve(passThrough(await upstream()));
  for (let count = 0; count < 100; count++) await fetch(`${tom.url}/${count}`);
  const page = await open(tom.admin);
  await page.locator(".request", { hasText: "/99" }).waitFor();
  await page.getByLabel("Live").focus();
  for (const key of ["Tab", "End", "ArrowUp"]) await page.keyboard.press(key);
  await page.locator(".request h2").getByText("GET /1", { exact: true }).waitFor();
  await polled(page, "api/requests?");
  await page.keyboard.press("Tab");
  assert.equal(await page.locator(":focus").innerText(), "Link to this request");
});

test("signing out forgets the token and all that was shown", async () => {
  const tom = await serve(`${passThrough(await upstream())}token = 'sesame'`);
  await fetch(`${tom.url}/private`);
  const page = await open(tom.admin, 360);
  await page.getByLabel("The token").fill("sesame");
  await page.keyboard.press("Enter");
  await page.locator(".request").waitFor();
  await shoot(page, "phone-signed-in");
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.getByLabel("The token").waitFor();
  assert.doesNotMatch(await page.content(), /\/private/);
  assert.equal(await page.evaluate(() => sessionStorage.length), 0);
});
