// Editing stubs, and the requests that have none.

import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { open, polled, shoot, shows, start } from "./support.js";

const JSON_FILE = { "mappings/a.json": JSON.stringify({ name: "A", request: { urlPath: "/a" }, response: { status: 200 } }) };
const YAML_FILE = { "mappings/a.yaml": "# Why it is so.\nname: A\nrequest: { urlPath: /a }\nresponse: { status: 200 }\n" };

async function stubServer(files, flags = "") {
  const tom = await start(`stub --port 0 ${flags}`.trim(), files);
  const page = await open(`${tom.url}/__admin/ui/`);
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  return { tom, page, press };
}

test("a double click on Save adds one stub", async () => {
  const { page, press } = await stubServer({});
  await press("Add stub");
  await page.getByRole("button", { name: "Save", exact: true }).dblclick();
  await page.getByRole("dialog").waitFor({ state: "detached" });
  await polled(page, "mappings/unsaved");
  assert.equal(await page.locator("[data-stub]").count(), 1);
});

test("a toggle after a save leaves the file as it was saved", async () => {
  const { tom, page, press } = await stubServer(JSON_FILE);
  await press("+500 ms");
  await page.getByText("1 unsaved change").waitFor();
  await press("Save to files");
  await page.getByText("1 unsaved change").waitFor({ state: "detached" });
  const saved = tom.read("mappings/a.json");
  assert.match(saved, /fixedDelayMilliseconds/);
  await press("Fault");
  await page.getByText("1 unsaved change").waitFor();
  assert.equal(tom.read("mappings/a.json"), saved);
  await shoot(page, "unsaved");
});

test("a deleted stub keeps its file until the save", async () => {
  const { tom, page, press } = await stubServer({ "mappings/a.json": '{"persistent": true, "request": {"urlPath": "/a"}}' });
  page.on("dialog", (dialog) => dialog.accept());
  await press("Delete");
  await page.getByText("1 unsaved change").waitFor();
  assert.ok(existsSync(join(tom.folder, "mappings/a.json")));
  await press("Save to files");
  await page.getByText("Saved", { exact: true }).waitFor();
  assert.deepEqual(readdirSync(join(tom.folder, "mappings")), []);
});

for (const files of [YAML_FILE, { "mappings/a.json": `// Why it is so.\n${JSON_FILE["mappings/a.json"]}` }]) {
  const [name] = Object.keys(files);
  test(`a save warns before the comments of ${name} are lost`, async () => {
    const { tom, page, press } = await stubServer(files);
    await press("Fault");
    await page.getByText("1 unsaved change").waitFor();
    // The click may not end while the dialog is open.
    const dismissed = page.waitForEvent("dialog").then((dialog) => dialog.dismiss().then(() => dialog));
    const [warning] = await Promise.all([dismissed, press("Save to files")]);
    assert.ok(warning.message().endsWith(`comments are lost:\n\n${name.slice("mappings/".length)}`), warning.message());
    await page.getByText("Not saved").waitFor();
    assert.equal(tom.read(name), files[name]);
  });
}

test("an old request with no stub is not hidden by newer ones that have got one", async () => {
  const { tom, page } = await stubServer({});
  await fetch(`${tom.url}/forgotten`);
  for (let count = 0; count < 60; count++) await fetch(`${tom.url}/mended/${count}`);
  await fetch(`${tom.url}/__admin/mappings`, { method: "POST", body: '{"request": {"urlPattern": "/mended/.*"}}' });
  await page.locator("[data-stub]").waitFor();
  await polled(page, "requests/unanswered");
  assert.match(await page.locator(".unmatched").innerText(), /GET \/forgotten/);
});

test("requests to one URL are told apart by their bodies", async () => {
  const { tom, page } = await stubServer({});
  for (const body of ["mended", "forgotten", "mended"]) await fetch(`${tom.url}/a`, { method: "POST", body });
  await fetch(`${tom.url}/__admin/mappings`, { method: "POST", body: '{"request": {"bodyPatterns": [{"equalTo": "mended"}]}}' });
  await shows(page.locator(".difference"), "got forgotten");
});

test("with no journal, nothing is claimed of the requests", async () => {
  const { tom, page } = await stubServer({}, "--no-request-journal");
  await fetch(`${tom.url}/a`);
  await page.getByText("The request journal is off").waitFor();
});

test("a stub that is made from a request with a masked token takes that request", async () => {
  const { tom, page, press } = await stubServer({});
  await fetch(`${tom.url}/a?token=hunter2&n=1`);
  await press("Make a stub");
  await press("Save");
  await page.getByText("Every request in the journal has a stub").waitFor();
});
