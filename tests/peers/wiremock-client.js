// Creates, matches, verifies and resets with the wiremock-rest-client package.

import assert from "node:assert/strict";
import { WireMockRestClient } from "wiremock-rest-client";

const base = process.argv[2];
const client = new WireMockRestClient(base, { logLevel: "silent" });
const request = { method: "GET", urlPath: "/node" };

const { id } = await client.mappings.createMapping({ request, response: { status: 200, body: "one" } });
await client.mappings.updateMapping(id, { request, response: { status: 200, body: "two" } });
assert.equal(await (await fetch(`${base}/node?a=1`)).text(), "two");
assert.equal((await fetch(`${base}/nod`)).status, 404);

assert.equal((await client.requests.getCount(request)).count, 1);
assert.equal((await client.requests.findRequests(request)).requests[0].queryParams.a.values[0], "1");
assert.equal((await client.requests.getUnmatchedNearMisses()).nearMisses[0].stubMapping.id, id);

await client.requests.resetAllRequests();
assert.equal((await client.requests.getCount(request)).count, 0);
await client.global.resetAll();
assert.deepEqual((await client.mappings.getAllMappings()).mappings, []);
