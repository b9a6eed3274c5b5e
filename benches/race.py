"""Tom beside nginx, nginx with Lua and HAProxy, on the same work."""

import base64
import hmac
import json
import ssl
import subprocess
from contextlib import ExitStack
from functools import partial
from http.client import HTTPConnection, HTTPSConnection

from rig import Rig, Server, document, free_port

SECRET = "0123456789abcdef" * 2
LUA = """init_by_lua_block {
    json = require "cjson"
    function fetch(paths)
        local calls, all = {}, {}
        for n, path in ipairs(paths) do calls[n] = { "/inner/" .. path } end
        for n, answer in ipairs({ ngx.location.capture_multi(calls) }) do all[n] = json.decode(answer.body) end
        return unpack(all)
    end
    function three(size) return fetch({ size .. "/a", size .. "/b", size .. "/c" }) end
    function reply(data)
        local text = json.encode(data)
        ngx.header["Content-Length"] = #text
        ngx.print(text)
    end
}"""
SCRIPTS = {
    "fan3": 'local a, b, c = three("1k") reply({ a = a, b = b, c = c })',
    "large": 'local a, b, c = three("100k") reply({ a = a, b = b, c = c })',
    "pick": """local a, b, c = three("1k")
        reply({ a_id = a.a_id, a_name = a.a_name, b_id = b.b_id, b_name = b.b_name,
            c_id = c.c_id, c_name = c.c_name })""",
    "jq": """local a, b, c = three("1k") local total = 0
        for _, order in ipairs(c.c_orders) do total = total + order.total end
        reply({ name = a.a_name, orders = #b.b_orders, total = total })""",
    "join": """local a, paths = fetch({ "1k/a" }), {}
        for n, order in ipairs(a.a_orders) do paths[n] = "1k/b?order=" .. order.id end
        for n, b in ipairs({ fetch(paths) }) do a.a_orders[n].seller = b.b_name end
        reply({ a = a })""",
}
PROXIED = {
    "pass": "1k",
    "post": "1k",
    "tls": "1k",
    "h2": "1k",
    "fresh": "1k",
    "logged": "1k",
    "cached": "1k",
    "jwt": "1k",
    "bulk": "1m",
}
NGINX = """proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header X-Forwarded-For $remote_addr;
    proxy_buffer_size 16k; proxy_buffers 16 16k; proxy_max_temp_file_size 0;
    location /inner/ { internal; proxy_pass http://up/; }"""
NGINX_KEYS = {
    "tls": "ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3;",
    "logged": "access_log access.log;",
    "cached": "proxy_cache store; proxy_cache_valid 1h;",
}
HAPROXY = """global
    nbthread {threads}
defaults
    mode http
    timeout client 60s
    timeout server 60s
    timeout connect 5s
listen race
    bind 127.0.0.1:{port} {bind}
    option forwardfor
    http-reuse always
    {keys}
    http-request set-path {path}
    server up 127.0.0.1:{upstream}
"""
HAPROXY_KEYS = {
    "logged": "log stdout format raw local0\noption httplog",
    "jwt": f"""http-request deny unless {{ http_auth_bearer,jwt_verify(HS256,{SECRET}) 1 }}
        http-request set-var(txn.now) date()
        http-request deny if {{ http_auth_bearer,jwt_payload_query('$.exp','int'),sub(txn.now) lt 0 }}""",
}
TOM_TABLES = {
    "tls": 'server.tls = { cert = "cert.pem", key = "key.pem" }',
    "logged": "server.access_log = true",
    "jwt": f'auth.a = {{ kind = "jwt", secret = "{SECRET}" }}\ndefaults.merger.auth = "a"',
    "cached": 'defaults.adapter.cache = "1h"',
    "pick": 'defaults.merger.kind = "merge"',
    "jq": """defaults.merger = { kind = "jq", jq = '''
        {name: .a.a_name, orders: (.b.b_orders | length), total: ([.c.c_orders[].total] | add)}''' }""",
}


def proxied_path(work: str) -> str:
    return "/posted" if work == "post" else f"/{PROXIED[work]}/a"


def tom_config(work: str, port: int) -> str:
    size = "100k" if work == "large" else "1k"
    adapters = {name: f'path = "/{size}/{name}"' for name in "abc"}
    if work in PROXIED:
        adapters = {"a": f'path = "{proxied_path(work)}"'}
    elif work == "pick":
        adapters = {name: f'{keys}, allow = ["{name}_id", "{name}_name"]' for name, keys in adapters.items()}
    elif work == "join":
        each = 'for_each = "a.a_orders", path = "/1k/b?order={item.id}", select = "b_name", into = "seller"'
        adapters = {"a": adapters["a"], "b": each}
    lines = [TOM_TABLES.get(work, ""), f'upstreams.up.host = "127.0.0.1:{port}"', "[mergers.x]", 'endpoint = "* /x"']
    lines += ['kind = "only"'] * (work in PROXIED)
    return "\n".join([*lines, *(f'adapters.{name} = {{ upstream = "up", {keys} }}' for name, keys in adapters.items())])


def contenders(rig: Rig, work: str, upstream: int, stack: ExitStack) -> dict[str, Server]:
    servers = {"tom": stack.enter_context(rig.tom(tom_config(work, upstream)))}
    if work != "jwt":
        pool = f"upstream up {{ server 127.0.0.1:{upstream}; keepalive 512; keepalive_requests 1000000000; }}"
        pool += LUA if work in SCRIPTS else "proxy_cache_path store keys_zone=store:1m;" * (work == "cached")
        answer = (
            f"content_by_lua_block {{ {SCRIPTS[work]} }}"
            if work in SCRIPTS
            else f"proxy_pass http://up{proxied_path(work)};"
        )
        locations = f"{NGINX} {NGINX_KEYS.get(work, '')} location = /x {{ {answer} }}"
        listen = {"tls": "ssl", "h2": "http2"}.get(work, "")
        servers["nginx"] = stack.enter_context(rig.nginx(pool, locations, None, listen=listen))
    if work in PROXIED and work != "cached":
        port, bind = free_port(), "ssl crt both.pem" * (work == "tls")
        keys, path = HAPROXY_KEYS.get(work, ""), proxied_path(work)
        config = HAPROXY.format(threads=rig.threads, port=port, bind=bind, keys=keys, path=path, upstream=upstream)
        servers["haproxy"] = stack.enter_context(
            rig.run(["haproxy", "-db", "-f", rig.write("haproxy.cfg", config)], port)
        )
    return servers


def bearer() -> str:
    def encode(data: bytes) -> bytes:
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    signed = encode(b'{"alg":"HS256"}') + b"." + encode(b'{"sub":"ada","exp":4102444800}')
    return "Bearer " + (signed + b"." + encode(hmac.digest(SECRET.encode(), signed, "sha256"))).decode()


def reply_of(rig: Rig, server: Server, work: str) -> object:
    if work == "h2":
        return json.loads(subprocess.check_output(["nghttp", f"http://127.0.0.1:{server.port}/x"]))
    client = HTTPConnection("127.0.0.1", server.port)
    if work == "tls":
        client = HTTPSConnection(
            "127.0.0.1", server.port, context=ssl.create_default_context(cafile=rig.folder / "cert.pem")
        )
    client.request(
        "POST" if work == "post" else "GET", "/x", headers={"Authorization": bearer()} if work == "jwt" else {}
    )
    return json.load(client.getresponse())


def race(rig: Rig) -> None:
    subject = "-subj /CN=bench -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem"
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    subprocess.run(f"openssl req -x509 {key} {subject}".split(), cwd=rig.folder, capture_output=True, check=True)
    rig.write("both.pem", (rig.folder / "cert.pem").read_text() + (rig.folder / "key.pem").read_text())
    post = rig.write("post.lua", f"wrk.method = 'POST' wrk.body = [==[{json.dumps(document('a', 1000))}]==]")
    flags = {"post": ["-s", post], "fresh": ["-H", "Connection: close"], "jwt": ["-H", f"Authorization: {bearer()}"]}
    print("work    lead   Tom us  peer us   p99 ms: Tom, peer   peak MB  peer")
    with rig.upstream() as upstream:
        for work in [*SCRIPTS, *PROXIED]:
            with ExitStack() as stack:
                servers = contenders(rig, work, upstream.port, stack)
                replies = [reply_of(rig, server, work) for server in servers.values()]
                assert all(reply == replies[0] for reply in replies), f"the replies differ on {work}"
                options = partial(rig.load, flags=flags.get(work, []), scheme="https" if work == "tls" else "http")
                load = rig.load_http2 if work == "h2" else options
                loads = rig.compare({name: partial(load, server, "/x") for name, server in servers.items()})
                own = loads.pop("tom")
                name, peer = min(loads.items(), key=lambda entry: entry[1].cpu_us)
                figures = f"{own.cpu_us:8.1f} {peer.cpu_us:8.1f} {own.p99_ms:13.1f} {peer.p99_ms:5.1f}"
                print(
                    f"{work:6} {peer.cpu_us / own.cpu_us:5.2f} {figures} {servers['tom'].megabytes():9.1f}  {name}",
                    flush=True,
                )
