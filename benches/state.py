"""The memory that `dedupe` takes, and how `workers` scale. It needs redis-server and pyzmq."""

import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import zmq
from rig import LOAD_CORE, Rig, Server, fetch, free_port, merger

DEDUPE = """mergers.x = { route = '^/x$', kind = "only", adapters.seen = { kind = "dedupe", length = "10days" } }"""


def record(tom: Server, batches: range) -> None:
    for batch in batches:
        keys = "&".join(f"key={batch}-{n}" for n in range(1000))
        assert fetch(tom.port, "/x", keys.encode())[0] == 201


def dedupe(rig: Rig) -> None:
    with rig.tom(DEDUPE) as tom:
        for _ in range(20):  # Lookups take every path that inserts do, but make no filter.
            fetch(tom.port, "/x?" + "&".join(f"key=warm-{n}" for n in range(1000)))
        before = tom.megabytes("RssAnon")
        record(tom, range(1000))
        print(f"a million keys in memory: the process grows by {tom.megabytes('RssAnon') - before:.2f} MB")
    port = free_port()
    redis = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with rig.run(redis, port, LOAD_CORE), rig.tom(f'redis.url = "redis://127.0.0.1:{port}"\n{DEDUPE}') as tom:
        record(tom, range(1000))

        def ask(*words: str) -> str:
            return subprocess.check_output(["redis-cli", "-p", str(port), *words], text=True)

        used = sum(int(ask("memory", "usage", key)) for key in ask("keys", "*").split())
        print(f"a million keys in Redis: {used / (1 << 20):.2f} MB")


@contextmanager
def sleepers(address: str, naps: list[float]) -> Iterator[None]:
    stop = threading.Event()

    def work(nap: float) -> None:
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        with context, context.socket(zmq.REP) as link:
            link.linger = 0
            link.connect(address)
            while not stop.is_set():
                if link.poll(50):
                    link.recv()
                    stop.wait(nap)
                    link.send_json({"status": 200, "body": "done"})

    for nap in naps:
        threading.Thread(target=work, args=(nap,)).start()
    time.sleep(0.5)
    try:
        yield
    finally:
        stop.set()


def state(rig: Rig) -> None:
    dedupe(rig)
    pools = {f"{count} x 20 ms": [0.02] * count for count in (1, 2, 4, 8)} | {
        "4 x 20 ms and 1 x 10 s": [0.02] * 4 + [10]
    }
    for name, naps in pools.items():
        address = f"tcp://127.0.0.1:{free_port()}"
        config = merger("x", 0, [], f'kind = "only"\nadapters.w = {{ kind = "workers", bind = "{address}" }}')
        with rig.tom(config) as tom, sleepers(address, naps):
            load = rig.load(tom, "/x", 16, 3)
            print(f"workers, {name}: {load.per_second:.0f} jobs/s, p99 {load.p99_ms:.0f} ms, {load.failures} failed")
