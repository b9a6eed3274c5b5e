"""What it costs to reach a fan-out of three 1 KB answers through another route, or as a tool."""

import json
from functools import partial

from rig import Rig, fetch, merger
from scale import cost

PATHS = ["/1k/a", "/1k/b", "/1k/c"]


def route_adapter(rig: Rig) -> None:
    with rig.upstream() as upstream:
        part = merger("part", upstream.port, PATHS, "internal = true")
        outer = '[mergers.x]\nendpoint = "GET /x"\nadapters.part = { kind = "route", path = "/part" }\n'
        cost(rig, "three 1 KB answers", {"direct": merger("x", upstream.port, PATHS), "through a route": part + outer})


def tool_call(rig: Rig) -> None:
    revision = "2026-07-28"
    meta = {"io.modelcontextprotocol/protocolVersion": revision, "io.modelcontextprotocol/clientCapabilities": {}}
    message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "x", "arguments": {}}}
    headers = {"MCP-Protocol-Version": revision, "Mcp-Method": "tools/call", "Mcp-Name": "x"}
    body = json.dumps(message | {"params": {"name": "x", "arguments": {}, "_meta": meta}})
    flags = ["-s", rig.write("call.lua", f"wrk.method = 'POST'\nwrk.body = '{body}'\n")]
    for name, value in (headers | {"Content-Type": "application/json"}).items():
        flags += ["-H", f"{name}: {value}"]
    with rig.upstream() as upstream:
        route = merger("x", upstream.port, PATHS, 'tool = true\ndescription = "Three answers."')
        with rig.tom("[mcp]\n" + route.replace("route = '^/x$'", 'endpoint = "GET /x"')) as server:
            # A tool's failure is a 200 too, so the load alone would not show it.
            _, reply = fetch(server.port, "/mcp", json.dumps(message).encode())
            assert "structuredContent" in json.loads(reply)["result"], reply
            direct = partial(rig.load, server, "/x")
            loads = rig.compare({"route": direct, "tool": partial(rig.load, server, "/mcp", flags=flags)})
    as_route, as_tool = loads["route"].cpu_us, loads["tool"].cpu_us
    print(f"three 1 KB answers: route {as_route:.0f} us, tool {as_tool:.0f} us ({as_tool / as_route:.2f}x)")
