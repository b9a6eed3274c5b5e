"""The `files` merger: a small file's cost beside nginx's, and a large one's memory."""

import socket
import time
from functools import partial

from rig import Rig, fetch

CONFIG = '[mergers.app]\nendpoint = "GET /{*path}"\nkind = "files"\nroot = "site"\n'
LARGE = 1 << 30


def files(rig: Rig) -> None:
    rig.write("site/app.js", "console.log('shop');" * 1000)
    with open(rig.folder / "site/large", "wb") as large:
        large.truncate(LARGE)
    time.sleep(1.1)  # A file that has just been written is not kept in memory.

    with rig.tom(CONFIG) as tom, rig.nginx("", "location / { root site; }", None) as nginx:
        loads = rig.compare({"tom": partial(rig.load, tom, "/app.js"), "nginx": partial(rig.load, nginx, "/app.js")})
    own, other = loads["tom"].cpu_us, loads["nginx"].cpu_us
    print(f"a 20 KB file: tom {own:.1f} us, nginx {other:.1f} us ({own / other:.2f}x)")

    with rig.tom(CONFIG) as tom:
        alone = rig.load(tom, "/app.js", 1)
        small = tom.megabytes()
        with socket.create_connection(("127.0.0.1", tom.port)) as reader:
            reader.sendall(b"GET /large HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
            received = 0
            for _ in range(100):
                received += len(reader.recv(64 << 10))
                time.sleep(0.01)
            beside = rig.load(tom, "/app.js", 1)
            received += sum(map(len, iter(partial(reader.recv, 1 << 20), b"")))
        assert received > LARGE and fetch(tom.port, "/app.js")[0] == 200
        print(f"peak memory: {small:.1f} MB for the small file, {tom.megabytes():.1f} MB after 1 GB to a slow reader")
        print(f"the small file's p99: {alone.p99_ms:.2f} ms alone, {beside.p99_ms:.2f} ms beside that reader")
