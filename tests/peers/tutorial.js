// Logs in to the tutorial's app in Chromium, and pays. The argument is the gateway's origin.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { chromium } from "playwright-core";

const [shop] = process.argv.slice(2);
const browser = await chromium.launch({
  executablePath: execSync("command -v chromium").toString().trim(),
  args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"],
});
try {
  const page = await browser.newPage({ ignoreHTTPSErrors: true });
  /** @param {string} card */
  const pay = async (card) => {
    await page.getByRole("textbox").fill(card);
    const [reply] = await Promise.all([page.waitForResponse("**/checkout"), page.getByRole("button").click()]);
    return reply;
  };

  await page.goto(shop);
  await page.getByRole("link", { name: "Log in" }).click();

  await pay("bad");
  await page.getByText("Refused with 402.").waitFor();

  const first = await pay("good");
  await page.getByText("Order 9 is paid.").waitFor();
  assert.equal(first.headers()["idempotent-replayed"], undefined);

  const second = await pay("good");
  assert.equal(second.headers()["idempotent-replayed"], "true");
} finally {
  await browser.close();
}
