"""Creates, matches, verifies and resets with WireMock's Python client."""

import sys

import requests
from wiremock.client import HttpMethods, Mapping, MappingRequest, MappingResponse, Mappings, Requests
from wiremock.constants import Config
from wiremock.resources.near_misses import NearMissMatchPatternRequest

base = sys.argv[1]
Config.base_url = f"{base}/__admin"

request = MappingRequest(method=HttpMethods.POST, url="/python", body_patterns=[{"equalToJson": {"n": 1}}])
created = Mappings.create_mapping(
    Mapping(request=request, response=MappingResponse(status=201, json_body={"ok": True}))
)
assert Mappings.retrieve_mapping(created.id).request.url == "/python"

assert requests.post(f"{base}/python", json={"n": 1}, timeout=10).json() == {"ok": True}
assert requests.post(f"{base}/python", json={"n": 2}, timeout=10).status_code == 404

pattern = NearMissMatchPatternRequest(method=HttpMethods.POST, url="/python")
assert Requests.get_matching_request_count(pattern).count == 2
assert len(Requests.get_unmatched_requests().requests) == 1
assert Requests.get_all_received_requests().meta.total == 2

Requests.reset_request_journal()
assert Requests.get_matching_request_count(pattern).count == 0
Mappings.reset_mappings()
assert Mappings.retrieve_all_mappings().mappings == []
