"""Validates the demo's OpenAPI document, and holds the demo's real replies to it."""

import json
import sys
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

document, base = json.loads(Path(sys.argv[1]).read_text()), sys.argv[2]
validate(document)


def ask(path, value="", body=None, headers=()):
    data = json.dumps(body).encode() if body else None
    request = Request(
        base + path.format(id=value, sku=value), data, {"Content-Type": "application/json", **dict(headers)}
    )
    try:
        reply = build_opener(ProxyHandler({})).open(request)
    except HTTPError as refusal:
        reply = refusal
    kind, text = reply.headers.get_content_type(), reply.read().decode()
    media = document["paths"][path]["post" if body else "get"]["responses"][str(reply.status)]["content"][kind]
    schema = {**media["schema"], "components": document["components"]}
    Draft202012Validator(schema).validate(json.loads(text) if "json" in kind else text)
    return reply.status, text


login = {"Authorization": "Bearer " + ask("/login", body={"name": "ada", "password": "tea"})[1]}
replies = [
    ask("/profile/{id}", 1),
    ask("/profile/{id}", 2),
    ask("/cart/{id}", 1),
    ask("/price/{sku}", "tea"),
    ask("/orders/{id}", 1001),
    ask("/orders/{id}", 1001, headers=login),
    ask("/orders/{id}", 2002, headers=login),
    ask("/checkout", body={"card": "4242"}, headers=login),
    ask("/checkout", body={"card": 1}, headers=login),
]
assert [status for status, _ in replies] == [200, 502, 200, 200, 401, 200, 404, 201, 400], replies
