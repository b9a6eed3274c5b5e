"""Tom beside nginx, nginx with Lua and HAProxy, on the same work."""

import json
from contextlib import ExitStack
from functools import partial

from rig import OWN_CORE, Rig, Server, document, fetch, free_port

LUA = """init_by_lua_block {
    local json = require "cjson"
    function aggregate(size, pick)
        local names, calls, out = { "a", "b", "c" }, {}, {}
        for n, name in ipairs(names) do calls[n] = { "/inner/" .. size .. "/" .. name } end
        for n, answer in ipairs({ ngx.location.capture_multi(calls) }) do
            local name, data = names[n], json.decode(answer.body)
            if pick then
                for _, key in ipairs({ name .. "_id", name .. "_name" }) do out[key] = data[key] end
            else
                out[name] = data
            end
        end
        local text = json.encode(out)
        ngx.header["Content-Length"] = #text
        ngx.print(text)
    end
}"""
LOCATIONS = """
    proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header X-Forwarded-For $remote_addr;
    proxy_buffer_size 16k; proxy_buffers 16 16k;
    location /inner/ { internal; proxy_pass http://up/; }
    location = /pass { proxy_pass http://up/1k/a; }
    location = /fan3 { content_by_lua_block { aggregate("1k") } }
    location = /large { content_by_lua_block { aggregate("100k") } }
    location = /pick { content_by_lua_block { aggregate("1k", true) } }"""
HAPROXY = """defaults
    mode http
    timeout client 60s
    timeout server 60s
    timeout connect 5s
listen race
    bind 127.0.0.1:{port}
    option forwardfor
    http-reuse always
    http-request set-path /1k/a
    server up 127.0.0.1:{upstream}
"""


def tom_config(port: int) -> str:
    lines = [f'upstreams.up.host = "127.0.0.1:{port}"']
    for work, kind, size, names in [
        ("pass", "only", "1k", "a"),
        ("fan3", "keyed", "1k", "abc"),
        ("large", "keyed", "100k", "abc"),
        ("pick", "merge", "1k", "abc"),
    ]:
        lines += [f"[mergers.{work}]", f"route = '^/{work}$'", f'kind = "{kind}"']
        for name in names:
            allow = f', allow = ["{name}_id", "{name}_name"]' if work == "pick" else ""
            lines.append(f'adapters.{name} = {{ upstream = "up", path = "/{size}/{name}"{allow} }}')
    return "\n".join(lines)


def race(rig: Rig) -> None:
    small = {name: document(name, 1000) for name in "abc"}
    expected = {
        "pass": small["a"],
        "fan3": small,
        "large": {name: document(name, 100_000) for name in "abc"},
        "pick": {key: value for data in small.values() for key, value in data.items() if "orders" not in key},
    }
    print("work   server     CPU us/req   req/s  p99 ms  peak MB")
    with rig.upstream() as upstream:
        pool = f"upstream up {{ server 127.0.0.1:{upstream.port}; keepalive 512; keepalive_requests 1000000000; }}"
        for work, reply in expected.items():
            with ExitStack() as stack:
                servers: dict[str, Server] = {"tom": stack.enter_context(rig.tom(tom_config(upstream.port)))}
                servers["nginx" if work == "pass" else "nginx+lua"] = stack.enter_context(
                    rig.nginx(pool + LUA, LOCATIONS, OWN_CORE)
                )
                if work == "pass":
                    port = free_port()
                    config = rig.write("haproxy.cfg", HAPROXY.format(port=port, upstream=upstream.port))
                    servers["haproxy"] = stack.enter_context(rig.run(["haproxy", "-db", "-f", config], port))
                for name, server in servers.items():
                    assert json.loads(fetch(server.port, f"/{work}")[1]) == reply, f"{name} is wrong on {work}"
                loads = rig.compare({name: partial(rig.load, server, f"/{work}") for name, server in servers.items()})
                for name, load in loads.items():
                    figures = f"{load.cpu_us:10.1f} {load.per_second:7.0f} {load.p99_ms:7.1f}"
                    print(f"{work:6} {name:10} {figures} {servers[name].megabytes():8.1f}")
                own = loads.pop("tom").cpu_us
                print(f"{work:6} lead {min(load.cpu_us for load in loads.values()) / own:.2f}")
