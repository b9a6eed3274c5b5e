"""A host dies and the config is reloaded under load; idle connections; memory over a million requests."""

import collections
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection

from rig import LOAD_CORE, Rig, fetch, free_port, merger

RELOADS = 50


def post_until(port: int, deadline: float) -> collections.Counter[int]:
    statuses: collections.Counter[int] = collections.Counter()
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as client:
        while time.monotonic() < deadline:
            client.request("POST", f"/pay?n={statuses.total()}", b"{}")
            reply = client.getresponse()
            reply.read()
            statuses[reply.status] += 1
    return statuses


def outage(rig: Rig) -> None:
    ports = [free_port(), free_port()]
    # A payment is logged as soon as it is read, and answered a moment later, so that a kill can fall between.
    locations = """location /read { return 200 '{}'; }
        location /pay { content_by_lua_block {
            local log = io.open("paid", "a") log:write(ngx.var.arg_n, "\\n") log:close()
            ngx.sleep(0.005) ngx.print("{}") } }"""
    config = f"""upstreams.u.host = ["127.0.0.1:{ports[0]}", "127.0.0.1:{ports[1]}"]
        mergers.pay = {{ route = '^/pay$', kind = "only", adapters.a.upstream = "u" }}
        mergers.read = {{ route = '^/read$', adapters = {{ a.upstream = "u", b.upstream = "u" }} }}"""
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        _, victim = (stack.enter_context(rig.nginx("", locations, LOAD_CORE, port)) for port in ports)
        tom = stack.enter_context(rig.tom(config))
        reads, writes = (
            pool.submit(rig.load, tom, "/read", 32, 10),
            pool.submit(post_until, tom.port, time.monotonic() + 10),
        )
        for count in range(RELOADS):
            time.sleep(0.17)
            rig.write(f"gateway-{tom.port}.toml", f"settings.count = {count}\n{config}")
            tom.process.send_signal(signal.SIGHUP)
            if count % 10 == 3:
                victim.process.kill()
            elif count % 10 == 6:
                victim = stack.enter_context(rig.nginx("", locations, LOAD_CORE, ports[1]))
        load, statuses = reads.result(), writes.result()
    paid, reloads = (rig.folder / "paid").read_text().split(), (rig.folder / "log").read_text().count("reloaded\n")
    print(f"{reloads} reloads and 5 kills: {load.failures} of {load.requests} GETs failed")
    print(f"POSTs by status {dict(statuses)}, {len(paid) - len(set(paid))} delivered twice")


def faults(rig: Rig) -> None:
    outage(rig)
    with rig.upstream() as upstream:
        config = merger("x", upstream.port, ["/1k/a"])
        with rig.tom(config) as tom, ExitStack() as stack:
            for _ in range(10_000):
                client = stack.enter_context(socket.create_connection(("127.0.0.1", tom.port)))
                client.sendall(b"GET /x HTTP/1.1\r\nHost: bench\r\n\r\n")
                assert client.recv(4096).startswith(b"HTTP/1.1 200")
            assert fetch(tom.port, "/x")[0] == 200
            print(f"10,000 idle connections, each after a request: {tom.megabytes('VmRSS'):.0f} MB")
        with rig.tom(config) as tom:
            served, sizes = 0, list[float]()
            while served < 1_000_000 and len(sizes) < 60:
                served += rig.load(tom, "/x", seconds=5).requests
                sizes.append(tom.megabytes("VmRSS"))
            print(
                f"over {served} requests: {sizes[0]:.1f} MB at first, {sizes[-1]:.1f} at last, {max(sizes):.1f} at most"
            )
