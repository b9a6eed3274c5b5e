"""How the cost of a request grows with routes, adapters, bodies, items and pages."""

import json
import time
from contextlib import ExitStack
from functools import partial

from rig import OPENER, Rig, document, merger


def cost(rig: Rig, title: str, configs: dict[str, str], connections: int = 64) -> None:
    """Prints the CPU time of /x under each config, and its ratio to the first."""
    with ExitStack() as stack:
        servers = {name: stack.enter_context(rig.tom(config)) for name, config in configs.items()}
        loads = rig.compare({name: partial(rig.load, server, "/x", connections) for name, server in servers.items()})
    base = next(iter(loads.values())).cpu_us
    print(
        f"{title}: " + ", ".join(f"{n} {load.cpu_us:.0f} us ({load.cpu_us / base:.2f}x)" for n, load in loads.items())
    )


def pages(rig: Rig) -> None:
    """Ten times the pages should cost ten times as much."""

    def paged(port: int, count: int) -> str:
        for n in range(1, count + 1):
            following = f"/pages{count}/{n + 1}" if n < count else None
            rig.write(f"pages{count}/{n}", json.dumps({"items": [document(f"p{n}", 1000)], "next": following}))
        keys = f'path = "/pages{count}/1", paginate = {{ items = "items", next = "next", max_pages = {count} }}'
        return merger("x", port, []) + f'adapters.all = {{ host = "127.0.0.1:{port}", {keys} }}'

    with rig.upstream() as upstream:
        cost(rig, "pages", {str(count): paged(upstream.port, count) for count in (20, 200)}, 4)


def scale(rig: Rig) -> None:
    with rig.upstream() as upstream:
        port = upstream.port
        fan3 = merger("x", port, ["/1k/a", "/1k/b", "/1k/c"])

        def routes(count: int) -> str:
            return "".join(merger(f"thing{n}", port, ["/1k/a"]) for n in range(count - 1)) + fan3

        def batched(count: int) -> str:
            rig.write(f"things{count}", json.dumps([{"id": n} for n in range(count)]))
            keys = (
                f'for_each = "a0", path = "/things{count}?ids={{item.id|csv}}", batch = {{ key = "id", size = 1000 }}'
            )
            return merger("x", port, [f"/things{count}"]) + f'adapters.each = {{ host = "127.0.0.1:{port}", {keys} }}'

        def items(count: int) -> str:
            rig.write(f"list{count}", json.dumps(list(range(count))))
            each = f'adapters.each = {{ host = "127.0.0.1:{port}", for_each = "a0", path = "/1k/a?n={{item}}" }}'
            return merger("x", port, [f"/list{count}"]) + each

        cost(rig, "routes", {"10": routes(10), "5,000": routes(5000)})
        cost(rig, "adapters", {"3": fan3, "30": merger("x", port, ["/1k/a"] * 30)})
        cost(rig, "bodies", {size: merger("x", port, [f"/{size}/a"] * 3) for size in ("100k", "1m")}, 8)
        cost(rig, "for_each", {"100": items(100), "1,000": items(1000)}, 4)
        cost(rig, "batch", {"100": batched(100), "1,000": batched(1000)}, 4)
        cost(rig, "admin", {"off": fan3, "on": 'admin.listen = "127.0.0.1:0"\n' + fan3})

        quick, slow = "/slow?s=0.05", "/slow?s=2"
        with rig.tom(merger("x", port, [quick] * 3) + merger("y", port, [slow] * 3)) as tom:
            laps = {"direct": partial(rig.load, upstream, quick, 4), "tom": partial(rig.load, tom, "/x", 4)}
            direct, through = (load.p50_ms for load in rig.compare(laps).values())
            print(f"three 50 ms upstreams: {through:.2f} ms at the median, {through - direct:.2f} more than one direct")
            # At 50 ms the processor is the limit. At 2 s, the median shows whether all wait together.
            for wait, target in {"50 ms": "/x", "2 s": "/y"}.items():
                crowd = rig.load(tom, target, 2000, 8)
                figures = f"{crowd.failures} failed, p50 {crowd.p50_ms:.0f} ms, {tom.megabytes():.0f} MB"
                print(f"2,000 at once on {wait} upstreams: {crowd.requests} requests, {figures}")

        with open(rig.folder / "big", "wb") as big:
            big.truncate(200 << 20)
        with rig.tom(merger("x", port, ["/big"], 'kind = "only"')) as tom:
            with OPENER.open(f"http://127.0.0.1:{tom.port}/x") as reply:
                time.sleep(1)  # A slow reader must not make the gateway buffer.
                size = sum(map(len, iter(partial(reply.read, 1 << 20), b"")))
            print(f"{size >> 20} MB through `only`: peak {tom.megabytes():.1f} MB")
